_target_: ??? # your subclass of simtorch.channels.ChannelModel
