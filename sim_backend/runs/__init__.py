"""Running a policy through a scenario, on the real engine or in the paper's model."""
