package trail

// The tests are outside the package, because they print with packages that import it.

const MaxWarnings = maxWarnings

var OpenStore = openStore

func (d *database) Close() error             { return d.close() }
func (d *database) Script(text string) error { return d.script(text) }
func (d *database) Each(text string, args, columns []any, visit func() error) error {
	return d.each(text, args, columns, visit)
}

func ListingSQL(f Filter) string {
	l := listing{reading: reading{Query: Query{Filter: f}}}
	return l.selection() + " ORDER BY " + ByTime.sql()
}
