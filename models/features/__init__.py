"""From a recording to what a program observes: spectrograms, cues, bands and first guesses."""
