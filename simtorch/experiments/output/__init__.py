"""What the commands show: messages, tables and TensorBoard."""
