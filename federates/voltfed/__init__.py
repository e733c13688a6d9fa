"""Everything that runs inside a voltfed federation."""
