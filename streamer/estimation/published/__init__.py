"""Run the papers' methods. `streamer.papers` trains them."""
