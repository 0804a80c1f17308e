package trail

import (
	"context"
	"database/sql"
	"errors"
	"strings"

	_ "github.com/mattn/go-sqlite3" // the driver
)

// A database is one connection to SQLite. Its SQL keeps to what RHEL 8's version, 3.26, has.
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
	if err := d.script("PRAGMA cache_size = -4000; PRAGMA temp_store = FILE; PRAGMA secure_delete = OFF;" + setup); err != nil {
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

func (d *database) exec(text string, args ...any) (result sql.Result, err error) {
	statement, err := d.prepare(text)
	if err == nil {
		result, err = statement.Exec(args...)
	}
	return result, d.fail(err)
}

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

// eachLaunch visits the rows of a query that gives a line for each step, and the runs.
func (d *database) eachLaunch(text string, args []any, visit func(*Launch) error) error {
	var l Launch
	var found [steps]sql.RawBytes
	return d.each(text, args, []any{&found[startStep], &found[stuckStep], &found[closeStep], &l.Runs}, func() error {
		if err := l.load(lines{found[startStep], found[stuckStep], found[closeStep]}, l.Runs); err != nil {
			return d.fail(err)
		}
		return visit(&l)
	})
}

// An inserter adds rows to a table many at a time, which halves their cost.
type inserter struct {
	db     *database
	table  string
	values []any
	rows   int
	size   int
}

// add keeps the values, which take about size bytes, until the next flush.
func (in *inserter) add(size int, values ...any) error {
	const maxRows, maxSize = 64, 1 << 20 // SQLite 3.26 takes 999 values
	if in.values, in.rows, in.size = append(in.values, values...), in.rows+1, in.size+size; in.rows < maxRows && in.size < maxSize {
		return nil
	}
	return in.flush()
}

func (in *inserter) flush() error {
	if in.rows == 0 {
		return nil
	}
	row := ",(" + strings.Repeat(",?", len(in.values)/in.rows)[1:] + ")"
	_, err := in.db.exec("INSERT INTO "+in.table+" VALUES "+strings.Repeat(row, in.rows)[1:], in.values...)
	in.values, in.rows, in.size = in.values[:0], 0, 0
	return err
}
