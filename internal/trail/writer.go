package trail

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/hint"
)

// A writer changes a store, and keeps these rules whenever it is killed or the disk fills:
//
//   - The file is blank or has the mark, so the next writer takes it.
//   - A transaction is bounded, waits for no input, and is copied from the log at once.
//   - Room for that copy is claimed before the commit, so the log can always be emptied.
//   - Spare room beyond the file's end lets Drop work on a full disk.
//   - Only one writer writes or checkpoints at a time. Before 3.51.3, two that do so at
//     one instant can corrupt the file (sqlite.org/wal.html, "The WAL-Reset Bug").
type writer struct {
	*ledger
	path    string
	file    *os.File // closed last, because closing it drops SQLite's locks
	version int
	warn    func(string)
	logged  bool // the log may hold what the file lacks
}

const (
	spareBytes   = 256 << 10
	lockPoll     = 2 * time.Millisecond
	lockPatience = 2 * time.Minute
)

// openWriter changes no file but a store, or a blank one that is private, as mktemp makes them.
func openWriter(path string, create bool, warn func(string)) (w *writer, err error) {
	w = &writer{path: path, warn: warn}
	if create {
		w.file, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	}
	if !create || errors.Is(err, fs.ErrExist) {
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
			return nil, w.notAStore()
		}
		w.file, err = os.OpenFile(path, os.O_RDWR, 0)
	}
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("the store is readonly: %w", err)
	} else if err != nil {
		return nil, err
	}
	if err := w.locked(func() error { return w.connect(create) }); err != nil {
		w.file.Close()
		return nil, err
	}
	return w, nil
}

func (w *writer) notAStore() error {
	return hint.New(w.path+" is not a store that audit --save made, and is left as it is", "name another file")
}

func (w *writer) connect(create bool) error {
	info, err := w.file.Stat()
	if err != nil {
		return err
	}
	var h header
	w.file.ReadAt(h[:], 0) // a short file has no mark
	owner, mode := info.Sys().(*syscall.Stat_t), info.Mode().Perm()
	blank := (info.Size() == 0 || h.isBlank()) && mode&0o077 == 0 && int(owner.Uid) == os.Geteuid()
	if !h.isStore() && !(blank && create) {
		return w.notAStore()
	}
	if mode&0o007 != 0 {
		w.warn(hint.New(w.path+" holds credentials, and is open to every user", "chmod o= "+w.path+"*").Error())
	}
	real, _ := filepath.EvalSymlinks(w.path)
	shareSideFile(real+"-wal", int(owner.Gid), mode)
	shareSideFile(real+"-shm", int(owner.Gid), mode)
	db, version, err := openStore(w.path, "mode=rw")
	if err != nil {
		return err
	}
	if version == 0 && !h.hasLog() { // the mark, and then the switch to a log, are each one write of the first page
		db.exec(fmt.Sprintf(`PRAGMA journal_mode = MEMORY;
			BEGIN; PRAGMA auto_vacuum = FULL; PRAGMA application_id = 0x%x; COMMIT`, storeMark))
	}
	// A statement's undo log is small, and would be half of all writing.
	db.exec(`PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0; PRAGMA cache_size = -16000;
		PRAGMA temp_store = MEMORY; PRAGMA secure_delete = ON`)
	if db.err != nil {
		return db.close()
	}
	w.ledger, w.version = newLedger(db, fields, nil), version
	return nil
}

// shareSideFile has it follow the store's group and mode, which only its owner can do. It follows no link.
// It comes before SQLite takes its locks, and leaves faults to SQLite.
func shareSideFile(path string, group int, mode fs.FileMode) {
	file, err := os.OpenFile(path, os.O_RDONLY|os.O_CREATE|unix.O_NOFOLLOW|unix.O_NONBLOCK, mode&0o700)
	if err != nil {
		return
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Sys().(*syscall.Stat_t).Nlink == 1 {
		file.Chown(-1, group)
		file.Chmod(mode)
	}
}

// locked holds the file's first byte, which SQLite never locks.
func (w *writer) locked(work func() error) error {
	lock := func(kind int16) error {
		return unix.FcntlFlock(w.file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Len: 1})
	}
	err := lock(unix.F_WRLCK)
	for began := time.Now(); err == unix.EAGAIN || err == unix.EACCES; err = lock(unix.F_WRLCK) {
		if time.Since(began) > lockPatience {
			return fmt.Errorf("%s: another writer has held it for %v", w.path, lockPatience)
		}
		time.Sleep(lockPoll)
	}
	if err != nil {
		return explainStore(w.path, err)
	}
	defer lock(unix.F_UNLCK)
	return work()
}

// transact keeps all that work does, or none of it.
func (w *writer) transact(work func()) error {
	return w.locked(func() error {
		w.exec("BEGIN IMMEDIATE")
		work()
		w.exec("COMMIT")
		err := w.resume()
		if err != nil {
			w.exec("ROLLBACK")
			w.resume() // that fails where SQLite has rolled back by itself
		}
		return cmp.Or(err, w.checkpoint(time.Second))
	})
}

// checkpoint empties the log, unless a reader stays in an older transaction for longer than patience.
func (w *writer) checkpoint(patience time.Duration) error {
	var blocked bool
	var frames, copied int
	w.exec(fmt.Sprint("PRAGMA busy_timeout = ", patience.Milliseconds()))
	for range w.each("PRAGMA wal_checkpoint(TRUNCATE)", nil, &blocked, &frames, &copied) {
	}
	err := w.resume()
	w.logged = err != nil || blocked && (copied < frames || frames < 0)
	w.exec(fmt.Sprint("PRAGMA busy_timeout = ", lockPatience.Milliseconds()))
	w.claimRoom() // SQLite has cut off the spare room
	w.resume()    // the next transaction fails if that is not to be had
	return err
}

// claimRoom allocates the blocks that the file will need, and the spare ones, without a change of its size.
func (w *writer) claimRoom() {
	needed := ask[int64](w.database, "PRAGMA page_count") * ask[int64](w.database, "PRAGMA page_size")
	info, err := w.file.Stat()
	w.fail(err)
	if w.err != nil {
		return
	}
	err = unix.Fallocate(int(w.file.Fd()), unix.FALLOC_FL_KEEP_SIZE, info.Size(), max(needed-info.Size(), 0)+spareBytes)
	if err == unix.ENOSPC || err == unix.EDQUOT { // a file system that cannot do this goes without
		w.fail(err)
	}
}

func (w *writer) close() error {
	defer w.file.Close()
	err := w.locked(func() error { return cmp.Or(w.checkpoint(5*time.Second), w.ledger.close()) })
	if err == nil && w.logged {
		cause := fmt.Sprintf("another program is reading %s, so the last changes are only in %[1]s-wal", w.path)
		w.warn(hint.New(cause, "save again before you copy the store").Error())
	}
	return err
}

// Drop deletes from a store the launches that began before a time and did not end after it, and returns how many.
func Drop(path string, before time.Time, warn func(string)) (dropped int64, err error) {
	w, err := openWriter(path, false, warn)
	if err != nil {
		return 0, err
	}
	defer func() { err = cmp.Or(err, w.close()) }()
	for batch, found := 1000, int64(w.version); found > 0; {
		err := w.transact(func() { found = w.dropSome(before, batch) })
		switch {
		case err == nil:
			dropped, batch = dropped+found, min(2*batch, 1000)
		case errors.Is(err, errFull) && batch > 1:
			batch, found = (batch+3)/4, 1
		case errors.Is(err, errFull):
			return dropped, hint.New(path+": the disk is full, and the store has no spare room", "free 1 MiB there")
		default:
			return dropped, err
		}
	}
	return dropped, nil
}

func (w *writer) dropSome(before time.Time, batch int) (found int64) {
	if info, err := w.file.Stat(); err == nil && batch < 1000 {
		w.file.Truncate(info.Size()) // which hands the spare room to the log
	}
	w.exec(fmt.Sprintf(`DROP TABLE IF EXISTS old; CREATE TEMP TABLE old AS SELECT first, start, stuck, close
		FROM launch WHERE time < '%s' AND coalesce(end_time, time) < '%[1]s' LIMIT %d;
		DELETE FROM launch WHERE first IN (SELECT first FROM old);
		DELETE FROM record
		WHERE serial IN (SELECT start FROM old UNION SELECT stuck FROM old UNION SELECT close FROM old)`,
		stamp(before), batch))
	return ask[int64](w.database, "SELECT count(*) FROM old")
}
