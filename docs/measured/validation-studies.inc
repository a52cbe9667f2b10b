Each cell comes from 40 simulated studies.
