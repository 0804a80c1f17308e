package trail

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/mattn/go-sqlite3"
	"golang.org/x/sys/unix"

	"imp/internal/hint"
	"imp/internal/trail/scan"
)

const (
	storeMark    = "impA" // its application_id
	storeVersion = 1      // its user_version, and that of the view; 0 until it has its tables
)

// A header is the start of a file, read without SQLite, which might repair another program's.
type header [72]byte

func (h header) isSQLite() bool { return strings.HasPrefix(string(h[:]), "SQLite format 3\x00") }
func (h header) isStore() bool  { return h.isSQLite() && string(h[68:]) == storeMark }
func (h header) hasLog() bool   { return h[18] == 2 }

// isBlank reports whether this is a database without a mark, which never had a table.
func (h header) isBlank() bool {
	return h.isSQLite() && string(h[40:44])+string(h[68:]) == strings.Repeat("\x00", 8)
}

// findStore returns nil for any other file. It must not be given a store that this
// process has open, because closing a file drops SQLite's locks on it.
func findStore(path string) *storeReader {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil // the fault shows when it is read as text
	}
	defer file.Close()
	var h header
	file.ReadAt(h[:], 0)
	if !h.isStore() {
		return nil
	}
	// SQLite would take some of these errors for a lock that is held, and wait.
	err = unix.FcntlFlock(file.Fd(), unix.F_GETLK, &unix.Flock_t{Type: unix.F_RDLCK})
	return &storeReader{path: path, noLocks: err}
}

// explainStore words an error of a store's.
func explainStore(path string, err error) error {
	fault, _ := errors.AsType[sqlite3.Error](err)
	errno, _ := errors.AsType[unix.Errno](err)
	switch cmp.Or(errno, fault.SystemErrno) {
	case unix.ENOSYS, unix.ENOLCK, unix.EOPNOTSUPP:
		err = hint.New("its file system has no locks", "keep the store on a local disk")
	case unix.ENOSPC, unix.EDQUOT:
		err = errFull
	}
	if fault.Code == sqlite3.ErrFull {
		err = errFull
	}
	return fmt.Errorf("%s: %w", path, err)
}

var errFull = hint.New("the disk is full", "make room there or in TMPDIR, or delete old launches with --drop")

// openStore leaves the log and its index beside the store, because a reader may have no right to make them.
func openStore(path, options string) (db *database, version int, err error) {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil, 0, err
	}
	uri := url.URL{Scheme: "file", Path: absolute, RawQuery: "_busy_timeout=120000&_sync=FULL&" + options}
	db, err = openDatabase(uri.String(), func(err error) error { return explainStore(path, err) })
	if err != nil {
		return nil, 0, err
	}
	version = ask[int](db, "PRAGMA user_version")
	db.fail(db.conn.Raw(func(conn any) error {
		return conn.(*sqlite3.SQLiteConn).SetFileControlInt("main", sqlite3.SQLITE_FCNTL_PERSIST_WAL, 1)
	}))
	if version > storeVersion {
		db.err = hint.Add(fmt.Errorf("%s is a store of version %d", path, version), "upgrade imp-client")
	}
	if db.err != nil {
		return nil, 0, db.close()
	}
	return db, version, nil
}

// A storeReader can also give the records in the order of their saving, to be merged with others or followed.
type storeReader struct {
	*ledger
	path     string
	noLocks  error
	unlocked os.FileInfo // if it is read without locks
	queue    []*scan.Outline
}

// open does without locks where it cannot have them or the side files, if the log is empty. Then check must follow.
func (s *storeReader) open() error {
	var db *database
	version, err := 0, explainStore(s.path, s.noLocks)
	if s.noLocks == nil {
		db, version, err = openStore(s.path, "mode=ro")
	}
	real, _ := filepath.EvalSymlinks(s.path)
	if log, _ := os.Stat(real + "-wal"); err != nil && (log == nil || log.Size() == 0) {
		s.unlocked, _ = os.Stat(s.path)
		db, version, err = openStore(s.path, "mode=ro&immutable=1")
	}
	if err != nil {
		return err
	}
	if version == 0 { // its first save has not got far
		db.exec(launchTables("temp", fields))
	}
	s.ledger = newLedger(db, fields, nil)
	return nil
}

func (s *storeReader) check() error {
	if s.unlocked == nil {
		return nil
	}
	if now, err := os.Stat(s.path); err != nil || !now.ModTime().Equal(s.unlocked.ModTime()) {
		return hint.New(s.path+" changed while it was read", "try again")
	}
	return nil
}

// ready prepares the store for a query, and finds the layout. If an older release saved
// last, and the query needs notes, it makes them for itself, which takes a reading of all records.
func (s *storeReader) ready(q *Query, layout *Layout) {
	layout.Jobs = ask[bool](s.database, `SELECT 1 FROM launch WHERE job NOT NULL LIMIT 1`)
	var host []byte
	for range s.each(`
		WITH RECURSIVE hosts (found) AS (SELECT min(host) FROM launch UNION ALL
			SELECT (SELECT min(host) FROM launch WHERE host > found) FROM hosts WHERE found NOT NULL)
		SELECT found FROM hosts WHERE found NOT NULL`, nil, &host) {
		layout.addHost(host)
		s.admitHost(&q.Filter, string(host))
	}
	const isNoted = `SELECT serial >= (SELECT coalesce(max(serial), 0) FROM record) FROM noted`
	if s.hasTable("noted") && ask[bool](s.database, isNoted) {
		return
	}
	s.exec(noteTables("temp"))
	needed := q.SumBy == "cause" || len(q.Filter.Causes) > 0
	if !needed && (q.SumBy == "" || q.Filter.Running) {
		unfinished := `SELECT 1 FROM launch WHERE outcome = 'unfinished' AND ` + q.Filter.where() + ` LIMIT 1`
		needed = ask[bool](s.database, unfinished)
	}
	for needed {
		needed = s.noteMore()
	}
}

// noteMore notes some of the records that an older release saved, and reports whether there were any.
func (b *ledger) noteMore() bool {
	var last int64
	for serial, o := range b.records(ask[int64](b.database, `SELECT serial FROM noted`), 20_000) {
		b.note(serial, o)
		last = serial
	}
	b.flush()
	b.flushBoots()
	b.exec(`UPDATE noted SET serial = ?1 WHERE serial < ?1`, last)
	return last > 0
}

func (s *storeReader) Next() (o *scan.Outline, err error) {
	if s.ledger == nil {
		err = s.open()
	}
	if err == nil && len(s.queue) == 0 {
		for serial, o := range s.records(s.serial, 100) {
			s.serial, s.queue = serial, append(s.queue, o)
		}
		err = cmp.Or(s.check(), s.err)
	}
	if err != nil || len(s.queue) == 0 {
		return nil, cmp.Or(err, io.EOF)
	}
	o, s.queue = s.queue[0], s.queue[1:]
	return o, nil
}

func (s *storeReader) IsPipe() bool { return false }

func (s *storeReader) Close() {
	if s.ledger != nil {
		s.close()
		s.ledger = nil
	}
}
