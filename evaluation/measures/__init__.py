"""How close an estimate is to the truth, and the classic methods to measure against."""
