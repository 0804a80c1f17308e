package trail

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"imp/internal/trail/scan"
)

// listStore visits, in order, the launches of a store that the filter may
// select. It finds them through an index, and leaves the last word to the filter.
func listStore(path string, f *Filter, order Order, layout *Layout, visit func(*Launch) error) error {
	db, unchanged, err := openToRead(path)
	if err != nil {
		return err
	}
	defer db.close()
	var host []byte
	var hosts []string
	err = cmp.Or(db.script("BEGIN"), db.each(`SELECT EXISTS (SELECT 1 FROM launch WHERE job NOT NULL)`, nil, []any{&layout.Jobs}, nil), db.each(`
		WITH RECURSIVE hosts (found) AS (
			SELECT min(host) FROM launch UNION ALL SELECT (SELECT min(host) FROM launch WHERE host > found) FROM hosts WHERE found NOT NULL)
		SELECT found FROM hosts WHERE found NOT NULL`, nil, []any{&host}, func() error {
		if layout.addHost(host); f.Hosts.Has(host) {
			hosts = append(hosts, fmt.Sprintf("CAST(x'%x' AS TEXT)", host))
		}
		return nil
	}))
	if err == nil {
		err = db.eachLaunch(selection(f, hosts, order), nil, visit)
	}
	return cmp.Or(unchanged(), err)
}

// selection returns the query of listStore. Of the filter's lists it uses only the one that is likely to be the narrowest.
func selection(f *Filter, hosts []string, order Order) string {
	when := "1"
	since, until := f.Since, cmp.Or(f.Until, forever)
	if f.Running {
		when = fmt.Sprintf("ran_to >= %d AND ran_from <= %d", since.Unix(), until.Unix())
	} else if f.HasTime() {
		when = fmt.Sprintf("time BETWEEN '%s' AND '%s'", since.UTC().Format(storedTime), until.UTC().Format(storedTime))
	}
	var found []string // conditions, each of which an index serves
	byUID := func(uids []uint32, columns ...string) {
		for _, column := range columns {
			found = append(found, fmt.Sprintf("%s IN (%s) AND %s", column, listOf("%d", uids), when))
		}
	}
	switch {
	case len(f.Jobs) > 0:
		found = []string{"job IN (" + listOf("'%d'", f.Jobs) + ")"}
	case len(f.IDs) > 0 && len(f.IDs) < 100:
		for _, id := range f.IDs {
			found = append(found, fmt.Sprintf("id >= CAST(x'%x' AS TEXT) AND id < CAST(x'%[1]xff' AS TEXT)", id))
		}
	case len(f.Users) > 0:
		byUID(f.Users, "user")
	case len(f.For) > 0:
		byUID(f.For, "user", "owner", "job_user", "claimed_user")
	case len(f.Hosts) > 0:
		found = []string{"host IN (" + strings.Join(hosts, ",") + ") AND " + when}
	case len(f.Owners) > 0:
		byUID(f.Owners, "owner")
	case when != "1":
		found = []string{when}
	}
	where := "1"
	if found != nil {
		where = "first IN (SELECT first FROM launch WHERE " + strings.Join(found, " UNION ALL SELECT first FROM launch WHERE ") + ")"
	}
	if len(f.Outcomes) > 0 {
		where += " AND outcome IN (" + listOf("'%s'", f.Outcomes) + ")"
	}
	if f.Replayed {
		where += " AND " + storedRuns + " > 1"
	}
	by := "time, arrival"
	if order != ByTime {
		by = "coalesce(" + order.column() + ", -1) DESC, " + by
	}
	return "SELECT " + storedLines + ", " + storedRuns + " FROM launch WHERE " + where + " ORDER BY " + by
}

func listOf[T uint32 | uint64 | Outcome](format string, values []T) string {
	items := make([]string, len(values))
	for i, value := range values {
		items[i] = fmt.Sprintf(format, value)
	}
	return strings.Join(items, ",")
}

// A storeInput gives a store's records in the order in which they were saved,
// to be merged with others or followed.
type storeInput struct {
	path      string
	db        *database
	unchanged func() error
	serial    int64
	queue     []storedRecord
}

type storedRecord struct {
	runs uint32
	line []byte
}

func (in *storeInput) Next(o *scan.Outline) (err error) {
	if in.db == nil {
		if in.db, in.unchanged, err = openToRead(in.path); err != nil {
			return err
		}
	}
	if len(in.queue) == 0 {
		var r storedRecord
		err := in.db.each(`SELECT serial, runs, line FROM record WHERE serial > ? ORDER BY serial LIMIT 100`, []any{in.serial}, []any{&in.serial, &r.runs, &r.line}, func() error {
			in.queue = append(in.queue, r)
			return nil
		})
		if err = cmp.Or(in.unchanged(), err); err != nil || len(in.queue) == 0 {
			return cmp.Or(err, io.EOF)
		}
	}
	err = o.Read(in.queue[0].line)
	o.Printed, o.Runs, in.queue = true, in.queue[0].runs, in.queue[1:]
	return in.db.fail(err)
}

func (in *storeInput) IsPipe() bool { return false }

func (in *storeInput) Close() {
	if in.db != nil {
		in.db.close()
		in.db = nil
	}
}
