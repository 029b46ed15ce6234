"""Scanner exports: sorting files into series, reading headers, running dcm2niix, anonymising."""
