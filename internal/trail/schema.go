package trail

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"imp/internal/monitor/record"
)

// The one schema, of stores and of the working space in which text is listed. It is a
// stored format: releases share a store, so a table never gains a column. Only the
// view is for other programs. The SQL keeps to what RHEL 8's SQLite, 3.26, has.

// A field is a column of the table launch. It is made from that launch's records alone.
type field struct {
	name, kind string
	of         func(*Launch) any
}

var fields = []field{
	{"first", "INTEGER PRIMARY KEY", func(l *Launch) any { return l.serials[l.firstStep()] }},
	{"start", "INTEGER", func(l *Launch) any { return nonzero(l.serials[startStep]) }},
	{"stuck", "INTEGER", func(l *Launch) any { return nonzero(l.serials[stuckStep]) }},
	{"close", "INTEGER", func(l *Launch) any { return nonzero(l.serials[closeStep]) }},
	{"arrival", "INTEGER", func(l *Launch) any { return l.arrival }},
	{"id", "TEXT", func(l *Launch) any { return l.First().ID }},
	{"time", "TEXT", func(l *Launch) any { return stamp(l.First().Time) }},
	{"end_time", "TEXT", func(l *Launch) any { return nullUnless(l.Outcome() != Unfinished, stamp(l.Last().Time)) }},
	{"ran_from", "INTEGER", func(l *Launch) any { from, _ := l.span(); return ifRan(l, from.Unix()) }},
	{"ran_to", "INTEGER", func(l *Launch) any { _, to := l.span(); return ifRan(l, to.Unix()) }},
	{"host", "TEXT", func(l *Launch) any { return l.First().Host }},
	{"owner", "INTEGER", func(l *Launch) any { return int64(l.First().Owner) }},
	{"user", "INTEGER", func(l *Launch) any { return number(l.First().User) }},
	{"job_user", "INTEGER", func(l *Launch) any { return number(l.First().JobUser) }},
	{"claimed_user", "INTEGER", func(l *Launch) any { return number(l.First().ClaimedUser) }},
	{"command", "TEXT", func(l *Launch) any { return l.First().Command }},
	{"name", "TEXT", func(l *Launch) any { return nonzero(l.First().Name) }},
	{"job", "TEXT", func(l *Launch) any { return nonzero(l.Job()) }},
	{"j", "BLOB", func(l *Launch) any { return l.keyOfJ() }},
	{"least_runs", "INTEGER", func(l *Launch) any { return l.Runs }},
	{"outcome", "TEXT", func(l *Launch) any { return string(l.Outcome()) }},
	{"exit", "INTEGER", func(l *Launch) any { return number(l.Last().Exit) }},
	{"signal", "INTEGER", func(l *Launch) any { return nonzero(l.Last().Signal) }},
	{"runtime", "REAL", func(l *Launch) any { return ifEnded(l, l.Last().Runtime) }},
	{"cpu_seconds", "REAL", func(l *Launch) any { return ifEnded(l, l.Last().CPUSeconds()) }},
	{"peak_memory_bytes", "INTEGER", func(l *Launch) any { return ifEnded(l, l.Last().PeakBytes()) }},
	{"oom_kills", "INTEGER", func(l *Launch) any { return l.Last().Cgroup.OOMKills }},
	{"reason", "TEXT", func(l *Launch) any { return nonzero(l.Last().Reason) }},
	{"fault", "TEXT", func(l *Launch) any { return nonzero(l.Last().Fault) }},
	{"was_stuck", "INTEGER", func(l *Launch) any { return l.Stuck() != nil }},
}

// launchTables hold the records, a row for each launch, and how often each J ran.
func launchTables(in string, fields []field) string {
	return fmt.Sprintf(`
	CREATE TABLE %s.record (serial INTEGER PRIMARY KEY AUTOINCREMENT, runs INTEGER NOT NULL, line TEXT NOT NULL);
	CREATE TABLE %[1]s.runs (j BLOB PRIMARY KEY, count INTEGER NOT NULL) WITHOUT ROWID;
	CREATE TABLE %[1]s.launch (%s);`, in, listOf(fields, func(f field) string { return f.name + " " + f.kind }))
}

// noteTables hold what few records say, and when each boot of a host began its first
// launch. A release that lacks them may have saved the records after noted.serial.
func noteTables(in string) string {
	return fmt.Sprintf(`
	CREATE TABLE IF NOT EXISTS %s.note (serial INTEGER PRIMARY KEY, cause TEXT, one_user INTEGER, trial INTEGER);
	CREATE TABLE IF NOT EXISTS %[1]s.boot (host TEXT, id TEXT, began TEXT, PRIMARY KEY (host, id)) WITHOUT ROWID;
	CREATE TABLE IF NOT EXISTS %[1]s.noted AS SELECT 0 AS serial;`, in)
}

// countRuns replaces a release's trigger, which would miscount under INSERT OR IGNORE.
const countRuns = `
DROP TRIGGER IF EXISTS count;
CREATE TRIGGER IF NOT EXISTS count_run AFTER INSERT ON launch WHEN new.j NOT NULL AND new.outcome != 'refused' BEGIN
	UPDATE runs SET count = count + 1 WHERE j = new.j;
	INSERT OR IGNORE INTO runs VALUES (new.j, 1);
END;
CREATE TRIGGER IF NOT EXISTS uncount AFTER DELETE ON launch WHEN old.j NOT NULL AND old.outcome != 'refused' BEGIN
	UPDATE runs SET count = count - 1 WHERE j = old.j;
	DELETE FROM runs WHERE j = old.j AND count = 0;
END;`

const storeIndexes = `
CREATE UNIQUE INDEX by_id ON launch (id);
CREATE INDEX by_time ON launch (time, arrival);
CREATE INDEX by_span ON launch (ran_to, ran_from);
CREATE INDEX by_job ON launch (job) WHERE job NOT NULL;
CREATE INDEX by_host ON launch (host, time);
CREATE INDEX by_owner ON launch (owner, time);
CREATE INDEX by_user ON launch (user, time) WHERE user NOT NULL;
CREATE INDEX by_job_user ON launch (job_user, time) WHERE job_user NOT NULL;
CREATE INDEX by_claimed_user ON launch (claimed_user, time) WHERE claimed_user NOT NULL;`

// What a query may ask of a row of launch. A J that the table runs lacks has no other launch.
const (
	runsSQL = `max(least_runs,
		coalesce((SELECT count FROM runs WHERE j = launch.j), j NOT NULL AND outcome != 'refused'))`
	causeSQL = `(SELECT cause FROM note WHERE serial = close)`
	// rebootSQL is when an unfinished launch's host first launched in a later boot, or NULL.
	rebootSQL = `CASE WHEN outcome = 'unfinished' THEN
		(SELECT min(CASE WHEN began > launch.time THEN began END) FROM boot WHERE host = launch.host
		GROUP BY host HAVING min(began) <= launch.time) END`
)

const storeView = `
DROP VIEW IF EXISTS launches;
CREATE VIEW launches AS SELECT
	id, time, end_time, host, owner, user, job_user, claimed_user, command, name, job,
	outcome, exit, signal, runtime, cpu_seconds, peak_memory_bytes, oom_kills, reason, fault, was_stuck AS stuck,
	` + runsSQL + ` AS runs,
	(SELECT line FROM record WHERE serial = first) AS first_record,
	(SELECT line FROM record WHERE serial = coalesce(close, launch.stuck, start)) AS last_record,
	` + causeSQL + ` AS cause,
	EXISTS (SELECT 1 FROM note WHERE serial = close AND one_user) AS one_user,
	EXISTS (SELECT 1 FROM note WHERE serial = first AND trial) AS trial,
	CASE WHEN ` + rebootSQL + ` NOT NULL THEN 'lost' END AS state
FROM launch;`

// stamp sorts as text, and SQLite's date functions take it.
func stamp(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000000000Z") }

func nullUnless[T int64 | float64 | string](known bool, value T) any {
	if !known {
		return nil
	}
	return value
}

func ifRan(l *Launch, n int64) any { return nullUnless(l.Outcome() != Refused, n) }
func ifEnded[T int64 | float64](l *Launch, n T) any {
	return nullUnless(l.Last().Event == record.End, n)
}

func nonzero[T int64 | string](value T) any { return nullUnless(value != *new(T), value) }

func number[T uint32 | int64](n *T) any {
	if n == nil {
		return nil
	}
	return int64(*n)
}

func decimal[T uint32 | uint64](n T) string { return strconv.FormatUint(uint64(n), 10) }
func quoted[T ~string](text T) string       { return "'" + strings.ReplaceAll(string(text), "'", "''") + "'" }

func listOf[T any](values []T, spell func(T) string) string {
	items := make([]string, len(values))
	for i, value := range values {
		items[i] = spell(value)
	}
	return strings.Join(items, ", ")
}
