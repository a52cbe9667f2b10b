Each cell comes from 4,000 simulated studies.
