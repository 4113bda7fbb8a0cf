defaults: [rayleigh, _self_]
_target_: simtorch.channels.LocalScattering
azimuth_deg: null # one for each user; null spaces them over 120 degrees
elevation_deg: 0
spread_deg: 10
