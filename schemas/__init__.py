"""What guards the inputs: the spec, the survey-file schema and the release expectations."""
