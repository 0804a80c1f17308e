package trail

import (
	"cmp"
	"database/sql"
	"fmt"
	"strconv"
	"sync"
	"time"

	"imp/internal/monitor/record"
	"imp/internal/trail/scan"
)

const (
	// A commit writes out every page of the indexes that it has touched, so it is
	// made only when the input pauses, or after some seconds.
	commitPause, commitAge = 100 * time.Millisecond, 3 * time.Second
	// lockPoll is how often SQLite looks whether another saver has let go.
	lockPoll = 100 * time.Millisecond
)

// A saver merges records into a store.
type saver struct {
	db     *database
	ignore func(error) // told of a record that differs from the one in the store
	fail   func(error) // told at once if a commit fails while the input pauses

	mu     sync.Mutex
	pairs  pairer
	began  time.Time // the transaction; zero while there is none
	pause  *time.Timer
	err    error
	saved  int64
	launch Launch
}

func newSaver(db *database, ignore, fail func(error)) *saver {
	s := &saver{db: db, ignore: ignore, fail: fail}
	s.pairs = pairer{pass: s.merge, arrival: time.Now().UnixNano()}
	s.pause = time.AfterFunc(commitPause, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.commit(); s.err != nil {
			s.fail(s.err)
		}
	})
	return s
}

func (s *saver) add(o *scan.Outline) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pause.Stop()
	if s.err == nil && s.began.IsZero() {
		s.err = s.db.script("BEGIN IMMEDIATE")
		s.began = time.Now()
	}
	if s.err == nil {
		s.err = s.pairs.add(o)
	}
	if time.Since(s.began) > commitAge {
		s.commit()
		time.Sleep(lockPoll)
	}
	s.pause.Reset(commitPause)
	return s.err
}

func (s *saver) commit() {
	if s.err == nil && !s.began.IsZero() {
		if s.err, s.began = s.pairs.flush(), (time.Time{}); s.err == nil {
			s.err = s.db.script("COMMIT")
		}
	}
}

// close commits, unless there was an error. Then closing rolls back.
func (s *saver) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pause.Stop()
	s.commit()
	return cmp.Or(s.err, s.db.script(emptyLog), s.db.close())
}

// merge adds what the store lacks of one launch, and makes its row anew.
func (s *saver) merge(p *part) error {
	var serials [steps]sql.NullInt64
	var text lines
	var runs uint32
	var arrival int64
	err := s.db.each(`SELECT start, stuck, close, `+storedLines+`, least_runs, arrival FROM launch WHERE id = ?`, []any{p.id},
		[]any{&serials[startStep], &serials[stuckStep], &serials[closeStep], &text[startStep], &text[stuckStep], &text[closeStep], &runs, &arrival}, nil)
	if err != nil {
		return err
	}
	known, before := text.size() > 0, serials
	if p.lines.first() < text.first() {
		arrival = p.arrival
	}
	for step, line := range p.lines {
		if line != nil && text[step] != nil {
			if fault := checkRepeat(text[step], line, true); fault != nil {
				s.ignore(fault)
			}
		} else if line != nil {
			result, err := s.db.exec(`INSERT INTO record (runs, line) VALUES (?, CAST(? AS TEXT))`, p.runs, line)
			if err != nil {
				return err
			}
			serial, _ := result.LastInsertId() // this driver always has it
			serials[step], text[step], s.saved = sql.NullInt64{Int64: serial, Valid: true}, line, s.saved+1
		}
	}
	if serials == before && p.runs <= runs {
		return nil
	} else if known {
		_, err = s.db.exec(`DELETE FROM launch WHERE id = ?`, p.id)
	}
	if err = cmp.Or(err, s.db.fail(s.launch.load(text, int64(max(runs, p.runs))))); err != nil {
		return err
	}
	return s.insert(&s.launch, serials, arrival)
}

func (s *saver) insert(l *Launch, serials [steps]sql.NullInt64, arrival int64) error {
	first, last := l.first(), l.last()
	job, hasJob := first.Job()
	from, to := span(first.Time, last)
	ran, ended := last.Event != record.Refuse, last.Event == record.End
	_, err := s.db.exec(`INSERT INTO launch VALUES (coalesce(?1, ?2, ?3), ?1, ?2, ?3, ?, ?,?,?,?,?, ?,?,?,?,?, ?,?,?,?,?, ?,?,?,?,?, ?,?,?,?,?)`,
		serials[startStep], serials[stuckStep], serials[closeStep], arrival,
		string(first.ID), first.Time.UTC().Format(storedTime), nullUnless(serials[closeStep].Valid, last.Time.UTC().Format(storedTime)),
		nullUnless(ran, from.Unix()), nullUnless(ran, to.Unix()),
		string(first.Host), first.Owner, number(first.User), number(first.JobUser), number(first.ClaimedUser),
		string(first.Command), text(first.Name), nullUnless(hasJob, strconv.FormatUint(job, 10)), l.keyOfJ(), l.Runs,
		string(l.Outcome()), number(last.Exit), nullUnless(last.Signal != 0, last.Signal), nullUnless(ended, last.Runtime), nullUnless(ended, last.CPUSeconds),
		nullUnless(ended, last.PeakBytes), last.OOMKills, text(last.Reason), text(last.Fault), l.stuck() != nil)
	return err
}

func nullUnless(known bool, value any) any {
	if !known {
		return nil
	}
	return value
}

func number(n int64) any   { return nullUnless(n != scan.None, n) }
func text(word []byte) any { return nullUnless(len(word) > 0, string(word)) }

// Drop deletes from a store the launches that began before a time and did not end after it, and returns how many.
func Drop(path string, before time.Time, warn func(string)) (dropped int64, err error) {
	if ours, err := isStore(path); !ours {
		return 0, cmp.Or(err, fmt.Errorf("%s is not a store that audit --save made, and is left as it is", path))
	}
	db, err := openToWrite(path, warn)
	if err != nil {
		return 0, err
	}
	defer func() { err = cmp.Or(err, db.script(emptyLog), db.close()) }()
	err = db.script(`CREATE TEMP TABLE old (first, start, stuck, close)`)
	for found := int64(1); err == nil && found > 0; { // in batches, so that the log needs little room
		err = db.transact(func() error {
			result, err := db.exec(`INSERT INTO old SELECT first, start, stuck, close FROM launch
				WHERE time < ?1 AND coalesce(end_time, time) < ?1 LIMIT 2000`, before.UTC().Format(storedTime))
			if err != nil {
				return err
			}
			found, _ = result.RowsAffected() // this driver always has it
			return db.script(`
				DELETE FROM launch WHERE first IN (SELECT first FROM old);
				DELETE FROM record WHERE serial IN (SELECT start FROM old UNION SELECT stuck FROM old UNION SELECT close FROM old);
				DELETE FROM old;`)
		})
		if err == nil {
			dropped += found
		}
	}
	return dropped, err
}
