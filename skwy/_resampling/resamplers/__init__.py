"""The resamplers: settings that make draws for a sample."""
