"""From a problem file to a result: read, build, reduce, choose, report."""
