package trail

import (
	"cmp"
	"fmt"
	"sync"
	"time"

	"imp/internal/trail/scan"
)

// Records wait in memory until there are so many bytes, or for so long.
const maxUnsaved, saveDelay = 6 << 20, 200 * time.Millisecond

// A Saver merges records into a store. It is safe for concurrent use.
type Saver struct {
	w    *writer
	fail func(error) // told at once if a commit fails while the input pauses

	mu    sync.Mutex
	pairs pairer
	marks map[string]scan.Cursor // to be committed with the records
	timer *time.Timer            // nil while nothing waits
	err   error
	saved int64
}

// OpenSaver makes the store if there is none, and brings it up to date if an older release saved last.
func OpenSaver(path string, warn func(string), fail func(error)) (*Saver, error) {
	w, err := openWriter(path, true, warn)
	if err != nil {
		return nil, err
	}
	w.copies, w.ignore = true, func(err error) { warn(err.Error()) }
	s := &Saver{w: w, fail: fail, marks: map[string]scan.Cursor{}}
	s.pairs = pairer{arrival: time.Now().UnixNano(), open: map[string]*Launch{}}
	err = w.transact(s.makeTables)
	for more := true; more && err == nil; {
		err = w.transact(func() (err error) {
			more, err = w.noteMore()
			return cmp.Or(err, w.claimRoom())
		})
	}
	if err != nil {
		w.close()
		return nil, err
	}
	return s, nil
}

func (s *Saver) makeTables() error {
	var version int
	var current bool
	err := cmp.Or(s.w.ask("PRAGMA user_version", &version),
		s.w.ask("SELECT count(*) FROM sqlite_master WHERE name = 'gathered'", &current))
	if err != nil || current {
		return err
	}
	script := noteTables("main") + storeView + `
		CREATE TRIGGER unnote AFTER DELETE ON record BEGIN DELETE FROM note WHERE serial = old.serial; END;
		CREATE TABLE gathered (host TEXT PRIMARY KEY, cursor TEXT NOT NULL);`
	if version == 0 {
		script = launchTables(fields) + storeIndexes + countRuns + script +
			fmt.Sprint("PRAGMA user_version = ", storeVersion)
	}
	return cmp.Or(s.w.script(script), s.w.claimRoom())
}

// Add passes over a record of an unknown event.
func (s *Saver) Add(o *scan.Outline) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := stepOf[o.Event]; known {
		s.pairs.add(o)
	}
	if s.pairs.openBytes+s.pairs.doneBytes > maxUnsaved {
		s.commit()
	}
	s.commitSoon()
	return s.err
}

// Mark notes how far a host's trail has been added. It is never stored before those records are.
func (s *Saver) Mark(host string, after scan.Cursor) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.marks[host] = after
}

// Marks returns those in the store, by host.
func (s *Saver) Marks() (map[string]string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var host, cursor string
	marks := map[string]string{}
	return marks, s.w.each("SELECT host, cursor FROM gathered", nil, []any{&host, &cursor}, func() error {
		marks[host] = cursor
		return nil
	})
}

func (s *Saver) commitSoon() {
	if s.timer != nil || s.err != nil {
		return
	}
	s.timer = time.AfterFunc(saveDelay, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.timer == nil { // another commit came first
			return
		}
		s.commit()
		if s.err != nil {
			s.fail(s.err)
		} else if s.w.logged { // so a saver that follows empties the log once the reader has gone
			s.commitSoon()
		}
	})
}

func (s *Saver) commit() {
	if s.timer != nil {
		s.timer.Stop()
		s.timer = nil
	}
	if s.err == nil {
		s.err = s.w.transact(s.write)
	}
}

func (s *Saver) write() error {
	w := s.w
	err := w.ask("SELECT coalesce(max(seq), 0) FROM sqlite_sequence", &w.serial)
	before := w.serial
	for _, l := range s.pairs.take(true) {
		if err == nil {
			_, err = w.merge(l)
		}
	}
	for host, cursor := range s.marks {
		if err == nil {
			err = w.exec("INSERT OR REPLACE INTO gathered VALUES (?, ?)", host, cursor.String())
		}
	}
	if err != nil {
		return err
	}
	clear(s.marks)
	s.saved += w.serial - before
	// The notes are still behind if an older release has saved meanwhile.
	const noted = `UPDATE noted SET serial = ?2
		WHERE NOT EXISTS (SELECT 1 FROM record WHERE serial > noted.serial AND serial <= ?1)`
	return cmp.Or(w.flushBoots(), w.exec(noted, before, w.serial), w.claimRoom())
}

// Close commits, unless there was an error. It returns how many records the store lacked.
func (s *Saver) Close() (saved int64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.commit()
	return s.saved, cmp.Or(s.err, s.w.close())
}
