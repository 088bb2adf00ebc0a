"""The paper's own model: AR segments of the samples as they are, with no filter in front."""
