"""Problems with known answers, and the means to run them: what tests and experiments share."""
