"""The methods of four papers. Each is a `Method` in `catalogue`, and `train` makes a model of any of them."""
