"""The best k of n candidates, under rules, with a proof where time allows."""
