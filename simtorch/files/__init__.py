"""Reading users' files into named arrays and tables, without running any code in them."""
