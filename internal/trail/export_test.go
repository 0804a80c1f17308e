package trail

// The tests are outside the package, because they print with packages that import it.

const MaxWarnings = maxWarnings

var OpenStore = openStore

func (d *database) Close() error { return d.close() }

func (d *database) Script(text string) error {
	d.exec(text)
	return d.resume()
}

func (d *database) Each(text string, args []any, columns ...any) func(func() bool) {
	return d.each(text, args, columns...)
}

func ListingSQL(f Filter) string {
	l := listing{reading: reading{Query: Query{Filter: f}}}
	return l.selection() + " ORDER BY " + ByTime.sql()
}
