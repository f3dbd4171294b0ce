"""What is happening and what is wrong: status, problems and the doctor's checks."""
