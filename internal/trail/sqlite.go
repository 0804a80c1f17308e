package trail

import (
	"context"
	"database/sql"
	"errors"
	"strings"

	_ "github.com/mattn/go-sqlite3" // the driver
)

// A database is one connection to SQLite. Once a statement has failed it runs no other, so check err
// after the last. SQLite may have rolled back by then, and would commit each further statement by itself.
type database struct {
	pool    *sql.DB
	conn    *sql.Conn
	explain func(error) error // words an error of SQLite's for a person
	err     error
}

// openDatabase takes a URI that ends in its options, if any, or else in "?".
func openDatabase(uri string, explain func(error) error) (d *database, err error) {
	d = &database{explain: explain}
	if d.pool, err = sql.Open("sqlite3", uri+"&_mutex=no&_stmt_cache_size=64"); err != nil {
		return nil, explain(err)
	}
	if d.conn, err = d.pool.Conn(context.Background()); err != nil {
		d.pool.Close()
		return nil, explain(err)
	}
	// The cache, and as much again for sorting, are most of the program's memory.
	d.exec(`PRAGMA cache_size = -4000; PRAGMA temp_store = FILE; PRAGMA secure_delete = OFF;
		CREATE TEMP TABLE admitted (host TEXT PRIMARY KEY)`)
	return d, nil
}

func (d *database) close() error {
	d.fail(errors.Join(d.conn.Close(), d.pool.Close()))
	return d.err
}

func (d *database) fail(err error) {
	if err != nil && d.err == nil {
		d.err = d.explain(err)
	}
}

// resume returns err, and lets statements run again.
func (d *database) resume() (err error) {
	err, d.err = d.err, nil
	return err
}

func (d *database) exec(text string, args ...any) {
	if d.err == nil {
		_, err := d.conn.ExecContext(context.Background(), text, args...)
		d.fail(err)
	}
}

// each scans a row of a query into columns for every turn of a loop.
func (d *database) each(text string, args []any, columns ...any) func(func() bool) {
	return func(yield func() bool) {
		if d.err != nil {
			return
		}
		rows, err := d.conn.QueryContext(context.Background(), text, args...)
		if err != nil {
			d.fail(err)
			return
		}
		defer rows.Close()
		for rows.Next() {
			d.fail(rows.Scan(columns...))
			if d.err != nil || !yield() {
				return
			}
		}
		d.fail(rows.Err())
	}
}

// ask returns the one value of a query, or else zero.
func ask[T any](d *database, text string) (value T) {
	for range d.each(text, nil, &value) {
	}
	return value
}

func (d *database) hasTable(name string) bool {
	return ask[bool](d, "SELECT 1 FROM sqlite_master WHERE name = "+quoted(name))
}

// An inserter adds rows to a table many at a time, which halves their cost.
type inserter struct {
	db          *database
	into, shape string
	rows        int
	values      []any
}

func placeholders(count int) string { return "(" + strings.Repeat(", ?", count)[2:] + ")" }

func (in *inserter) add(row ...any) {
	const many = 32 // SQLite 3.26 takes 999 values
	in.rows, in.values = in.rows+1, append(in.values, row...)
	if in.rows == many {
		in.flush()
	}
}

func (in *inserter) flush() {
	if in.rows > 0 {
		in.db.exec(in.into+" VALUES "+strings.Repeat(","+in.shape, in.rows)[1:], in.values...)
		in.rows, in.values = 0, in.values[:0]
	}
}
