package trail

import (
	"context"
	"database/sql"
	"errors"
	"strings"

	_ "github.com/mattn/go-sqlite3" // the driver
)

// A database is one connection to SQLite.
type database struct {
	pool     *sql.DB
	conn     *sql.Conn
	prepared map[string]*sql.Stmt
	explain  func(error) error // words an error of SQLite's for a person
}

func openDatabase(uri, setup string, explain func(error) error) (d *database, err error) {
	d = &database{prepared: map[string]*sql.Stmt{}, explain: explain}
	if d.pool, err = sql.Open("sqlite3", uri); err != nil {
		return nil, explain(err)
	}
	if d.conn, err = d.pool.Conn(context.Background()); err != nil {
		d.pool.Close()
		return nil, explain(err)
	}
	// The cache, and as much again for sorting, are most of the program's memory.
	err = d.script(`PRAGMA cache_size = -4000; PRAGMA temp_store = FILE; PRAGMA secure_delete = OFF;
		CREATE TEMP TABLE admitted (host TEXT PRIMARY KEY);` + setup)
	if err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

func (d *database) close() error {
	for _, statement := range d.prepared {
		statement.Close()
	}
	return d.fail(errors.Join(d.conn.Close(), d.pool.Close()))
}

func (d *database) fail(err error) error {
	if err == nil {
		return nil
	}
	return d.explain(err)
}

// script runs statements that have no parameters.
func (d *database) script(text string) error {
	_, err := d.conn.ExecContext(context.Background(), text)
	return d.fail(err)
}

func (d *database) prepare(text string) (statement *sql.Stmt, err error) {
	if statement = d.prepared[text]; statement == nil {
		if statement, err = d.conn.PrepareContext(context.Background(), text); err == nil {
			d.prepared[text] = statement
		}
	}
	return statement, err
}

func (d *database) exec(text string, args ...any) error {
	statement, err := d.prepare(text)
	if err == nil {
		_, err = statement.Exec(args...)
	}
	return d.fail(err)
}

// ask scans the one row of a query.
func (d *database) ask(text string, columns ...any) error { return d.each(text, nil, columns, nil) }

// each scans every row of a query into columns, and calls visit, if there is one.
func (d *database) each(text string, args, columns []any, visit func() error) error {
	statement, err := d.prepare(text)
	if err != nil {
		return d.fail(err)
	}
	rows, err := statement.Query(args...)
	if err != nil {
		return d.fail(err)
	}
	defer rows.Close()
	for rows.Next() {
		if err := rows.Scan(columns...); err != nil {
			return d.fail(err)
		}
		if visit != nil {
			if err := visit(); err != nil {
				return err
			}
		}
	}
	return d.fail(rows.Err())
}

// An inserter adds rows to a table many at a time, which halves their cost.
type inserter struct {
	db          *database
	into, shape string
	values      []any
}

func placeholders(count int) string { return "(" + strings.Repeat(", ?", count)[2:] + ")" }

func (in *inserter) add(values ...any) { in.values = append(in.values, values...) }

func (in *inserter) flush() (err error) {
	const many = 32 // SQLite 3.26 takes 999 values
	width := strings.Count(in.shape, "?")
	for rest := in.values; len(rest) > 0 && err == nil; {
		rows := min(many, len(rest)/width)
		err = in.db.exec(in.into+" VALUES "+strings.Repeat(","+in.shape, rows)[1:], rest[:rows*width]...)
		rest = rest[rows*width:]
	}
	clear(in.values)
	in.values = in.values[:0]
	return err
}
