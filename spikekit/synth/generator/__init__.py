"""The making of a recording: from a recipe to cells, spike trains, noise and the folder."""
