"""The methods that work in time: filters, features of rhythms, decoders and a lab's own code."""
