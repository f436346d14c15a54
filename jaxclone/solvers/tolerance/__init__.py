"""``tolerance=``: choosing the runs that give an answer of the accuracy that is asked for."""
