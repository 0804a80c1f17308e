package trail

import (
	"cmp"
	"fmt"
	"sync"
	"time"

	"imp/internal/trail/scan"
)

const (
	saveDelay = 200 * time.Millisecond // the longest that a record waits for a transaction to begin
	saveBatch = 2 << 20                // the bytes of ended launches that may wait in memory
	// A commit writes each page of the indexes that it has touched, and the checkpoint writes it
	// again. So a transaction takes further batches that are already waiting, up to this many.
	maxBatches = 32
)

// A Saver merges records into a store, while its caller reads on. It is safe for concurrent use.
type Saver struct {
	Gathered map[string]string // the marks that the store had when it was opened, by host

	w                     *writer
	saved                 int64
	full, closing, closed chan struct{}

	mu    sync.Mutex
	taken sync.Cond // there is room in pairs, or an error
	pairs pairer
	marks map[string]scan.Cursor // to be committed with the records
	err   error
}

// OpenSaver makes the store if there is none, and brings it up to date if an older release saved last.
// It calls fail as soon as a transaction fails.
func OpenSaver(path string, warn func(string), fail func(error)) (*Saver, error) {
	w, err := openWriter(path, true, warn)
	if err != nil {
		return nil, err
	}
	w.copies, w.ignore = true, func(err error) { warn(err.Error()) }
	s := &Saver{Gathered: map[string]string{}, w: w, marks: map[string]scan.Cursor{}}
	s.full, s.closing, s.closed, s.taken.L = make(chan struct{}, 1), make(chan struct{}), make(chan struct{}), &s.mu
	s.pairs = pairer{arrival: time.Now().UnixNano(), open: map[string]*Launch{}, maxDone: saveBatch}
	err = w.transact(s.prepare)
	for more := true; more && err == nil; {
		err = w.transact(func() {
			more = w.noteMore()
			w.claimRoom()
		})
	}
	if err != nil {
		w.close()
		return nil, err
	}
	go s.run(fail)
	return s, nil
}

// prepare makes the tables that the store lacks, and reads its marks.
func (s *Saver) prepare() {
	w := s.w
	if ask[int](w.database, "PRAGMA user_version") == 0 {
		w.exec(launchTables("main", fields) + storeIndexes + fmt.Sprint("PRAGMA user_version = ", storeVersion))
	}
	if !w.hasTable("gathered") {
		w.exec(noteTables("main") + storeView + `
			CREATE TRIGGER unnote AFTER DELETE ON record BEGIN DELETE FROM note WHERE serial = old.serial; END;
			CREATE TABLE gathered (host TEXT PRIMARY KEY, cursor TEXT NOT NULL)`)
	}
	w.exec(countRuns)
	w.claimRoom()
	var host, cursor string
	for range w.each("SELECT host, cursor FROM gathered", nil, &host, &cursor) {
		s.Gathered[host] = cursor
	}
}

// Add passes over a record of an unknown event.
func (s *Saver) Add(o *scan.Outline) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := stepOf[o.Event]; known {
		s.pairs.add(o)
	}
	for s.pairs.isFull() && s.err == nil {
		select {
		case s.full <- struct{}{}:
		default:
		}
		s.taken.Wait()
	}
	return s.err
}

// Mark notes how far a host's trail has been added. It is never stored before those records are.
func (s *Saver) Mark(host string, after scan.Cursor) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.marks[host] = after
}

func (s *Saver) run(fail func(error)) {
	defer close(s.closed)
	tick := time.Tick(saveDelay)
	for open := true; open; {
		select {
		case _, open = <-s.closing:
		case <-s.full:
			time.Sleep(5 * lockPoll) // to give another writer its turn
		case <-tick:
		}
		s.mu.Lock()
		idle := len(s.pairs.open)+len(s.pairs.done)+len(s.marks) == 0
		s.mu.Unlock()
		if idle && !s.w.logged { // a saver that follows empties the log once the reader has gone
			continue
		}
		var added int64
		if err := s.w.transact(func() { added = s.write() }); err != nil {
			s.mu.Lock()
			s.err = err
			s.mu.Unlock()
			s.taken.Broadcast()
			fail(err)
			return
		}
		s.saved += added
	}
}

// take returns a batch. The last of a transaction has all that waits, and only it has marks, which are then not nil.
func (s *Saver) take(last bool) (launches []*Launch, marks map[string]scan.Cursor) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.taken.Broadcast()
	if last || !s.pairs.isFull() {
		marks, s.marks = s.marks, map[string]scan.Cursor{}
	}
	return s.pairs.take(marks != nil), marks
}

func (s *Saver) write() (added int64) {
	w := s.w
	before := ask[int64](w.database, "SELECT coalesce(max(seq), 0) FROM sqlite_sequence")
	w.serial = before
	var launches []*Launch
	var marks map[string]scan.Cursor
	for batch := 1; marks == nil && w.err == nil; batch++ {
		launches, marks = s.take(batch == maxBatches)
		w.mergeAll(launches)
	}
	for host, cursor := range marks {
		w.exec("INSERT OR REPLACE INTO gathered VALUES (?, ?)", host, cursor.String())
	}
	w.flushBoots()
	// The notes are still behind if an older release has saved meanwhile.
	w.exec(`UPDATE noted SET serial = ?2
		WHERE NOT EXISTS (SELECT 1 FROM record WHERE serial > noted.serial AND serial <= ?1)`, before, w.serial)
	w.claimRoom()
	return w.serial - before
}

// Close commits, unless there was an error. It returns how many records the store lacked.
func (s *Saver) Close() (saved int64, err error) {
	close(s.closing)
	<-s.closed
	return s.saved, cmp.Or(s.err, s.w.close())
}
