"""Reading columns of measurements from text files and workbooks."""
