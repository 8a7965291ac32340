"""One series by itself: its cycles, its level, its noise, and what departs from them."""
