package trail

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/mattn/go-sqlite3"
)

const (
	storeMark    = "impA" // its application_id, which is at storeMarkAt in the file
	storeMarkAt  = 68
	storeVersion = 1 // its user_version, and that of the view
)

// storeSchema is a stored format. Only the view is for other programs. A row of
// launch is made from that launch's lines alone, and runs is counted from those rows.
var storeSchema = fmt.Sprintf(`
PRAGMA application_id = 0x%x;
PRAGMA user_version = %d;
CREATE TABLE record (serial INTEGER PRIMARY KEY AUTOINCREMENT, runs INTEGER NOT NULL, line TEXT NOT NULL);
CREATE TABLE launch (
	first INTEGER PRIMARY KEY, start INTEGER, stuck INTEGER, close INTEGER, -- serials of records
	arrival INTEGER NOT NULL, id TEXT NOT NULL UNIQUE, time TEXT NOT NULL, end_time TEXT, ran_from INTEGER, ran_to INTEGER,
	host TEXT NOT NULL, owner INTEGER NOT NULL, user INTEGER, job_user INTEGER, claimed_user INTEGER,
	command TEXT NOT NULL, name TEXT, job TEXT, j BLOB, least_runs INTEGER NOT NULL,
	outcome TEXT NOT NULL, exit INTEGER, signal INTEGER, runtime REAL, cpu_seconds REAL,
	peak_memory_bytes INTEGER, oom_kills INTEGER NOT NULL, reason TEXT, fault TEXT, was_stuck INTEGER NOT NULL);
CREATE INDEX by_time ON launch (time, arrival);
CREATE INDEX by_span ON launch (ran_to, ran_from);
CREATE INDEX by_job ON launch (job) WHERE job NOT NULL;
CREATE INDEX by_host ON launch (host, time);
CREATE INDEX by_owner ON launch (owner, time);
CREATE INDEX by_user ON launch (user, time) WHERE user NOT NULL;
CREATE INDEX by_job_user ON launch (job_user, time) WHERE job_user NOT NULL;
CREATE INDEX by_claimed_user ON launch (claimed_user, time) WHERE claimed_user NOT NULL;
CREATE TABLE runs (j BLOB PRIMARY KEY, count INTEGER NOT NULL) WITHOUT ROWID;
CREATE TRIGGER count AFTER INSERT ON launch WHEN new.j NOT NULL AND new.outcome != 'refused' BEGIN
	INSERT OR REPLACE INTO runs VALUES (new.j, 1 + coalesce((SELECT count FROM runs WHERE j = new.j), 0));
END;
CREATE TRIGGER uncount AFTER DELETE ON launch WHEN old.j NOT NULL AND old.outcome != 'refused' BEGIN
	UPDATE runs SET count = count - 1 WHERE j = old.j;
	DELETE FROM runs WHERE j = old.j AND count = 0;
END;
CREATE VIEW launches AS SELECT
	id, time, end_time, host, owner, user, job_user, claimed_user, command, name, job,
	outcome, exit, signal, runtime, cpu_seconds, peak_memory_bytes, oom_kills, reason, fault, was_stuck AS stuck,
	%s AS runs,
	(SELECT line FROM record WHERE serial = first) AS first_record,
	(SELECT line FROM record WHERE serial = coalesce(close, launch.stuck, start)) AS last_record
FROM launch;`, storeMark, storeVersion, storedRuns)

const (
	storedRuns  = `max(least_runs, coalesce((SELECT count FROM runs WHERE j = launch.j), 0))`
	storedLines = `(SELECT line FROM record WHERE serial = start), (SELECT line FROM record WHERE serial = stuck),
		(SELECT line FROM record WHERE serial = close)`
	// emptyLog has the last connection cut the log to nothing when it closes.
	emptyLog = `PRAGMA journal_size_limit = 0`
	// storedTime sorts as text, and SQLite's date functions take it.
	storedTime = "2006-01-02T15:04:05.000000000Z"
)

// isStore looks without SQLite, which might repair a file of another program's.
// Closing a file drops this process's locks on it, so no store may be open yet.
func isStore(path string) (bool, error) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return false, err
	}
	file, err := os.Open(path)
	if err != nil {
		return false, err
	}
	defer file.Close()
	head, err := io.ReadAll(io.LimitReader(file, storeMarkAt+int64(len(storeMark))))
	return strings.HasPrefix(string(head), "SQLite format 3\x00") && string(head[min(len(head), storeMarkAt):]) == storeMark, err
}

// openStore opens a file that is a store, or is to become one. Its log and the log's
// index stay beside it when it is closed, because a reader may have no right to make them.
func openStore(path, options string) (*database, error) {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	uri := url.URL{Scheme: "file", Path: absolute, RawQuery: "_mutex=no&_busy_timeout=120000&_sync=FULL&" + options}
	db, err := openDatabase(uri.String(), "", func(err error) error { return fmt.Errorf("%s: %w", path, err) })
	if err != nil {
		return nil, err
	}
	var version int
	err = cmp.Or(db.each("PRAGMA user_version", nil, []any{&version}, nil), db.fail(db.conn.Raw(func(conn any) error {
		return conn.(*sqlite3.SQLiteConn).SetFileControlInt("main", sqlite3.SQLITE_FCNTL_PERSIST_WAL, 1)
	})))
	if err == nil && version > storeVersion {
		err = fmt.Errorf("%s is a store of version %d; hint: upgrade imp-client", path, version)
	}
	if err != nil {
		db.close()
		return nil, err
	}
	return db, nil
}

// openToRead also reads a store without its side files, as a copy is, where it
// cannot make them. It then has no lock, so unchanged says whether what it read holds.
func openToRead(path string) (db *database, unchanged func() error, err error) {
	db, err = openStore(path, "mode=ro")
	real, _ := filepath.EvalSymlinks(path)
	fault, _ := errors.AsType[sqlite3.Error](err)
	lockless := fault.Code == sqlite3.ErrCantOpen || fault.Code == sqlite3.ErrReadonly || fault.Code == sqlite3.ErrIoErr || fault.Code == sqlite3.ErrFull
	before, statErr := os.Stat(path)
	if log, _ := os.Stat(real + "-wal"); !lockless || statErr != nil || log != nil && log.Size() > 0 {
		return db, func() error { return nil }, err
	}
	db, err = openStore(path, "mode=ro&immutable=1")
	return db, func() error {
		if now, err := os.Stat(path); err != nil || !now.ModTime().Equal(before.ModTime()) {
			return fmt.Errorf("%s changed while it was read; hint: try again", path)
		}
		return nil
	}, err
}

// openToWrite changes no file but a store, or an empty one that is private, as mktemp makes them.
func openToWrite(path string, warn func(string)) (*database, error) {
	if file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err == nil {
		file.Close()
	} else if !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	owner := info.Sys().(*syscall.Stat_t)
	fresh := info.Mode().IsRegular() && info.Size() == 0 && info.Mode().Perm()&0o077 == 0 && int(owner.Uid) == os.Geteuid()
	if ours, err := isStore(path); err != nil || !ours && !fresh {
		return nil, cmp.Or(err, fmt.Errorf("%s is not a store that audit --save made, and is left as it is; hint: name a new file", path))
	}
	if info.Mode().Perm()&0o007 != 0 {
		warn(fmt.Sprintf("%s holds credentials, and is open to every user; hint: chmod o= %[1]s*", path))
	}
	db, err := openStore(path, "mode=rw")
	if err != nil {
		return nil, err
	}
	// A statement's undo log is small, and would be half of all writing.
	err = db.script("PRAGMA auto_vacuum = FULL; PRAGMA cache_size = -16000; PRAGMA temp_store = MEMORY; PRAGMA secure_delete = ON")
	// The mark is in the file itself before there is a log, so that isStore finds it.
	err = cmp.Or(err, db.transact(func() error {
		var tables int
		if err := db.each("SELECT count(*) FROM sqlite_master", nil, []any{&tables}, nil); err != nil || tables > 0 {
			return err
		}
		return db.script(storeSchema)
	}))
	if err = cmp.Or(err, db.script("PRAGMA journal_mode = WAL; SELECT count(*) FROM sqlite_master")); err != nil {
		db.close()
		return nil, err
	}
	real, _ := filepath.EvalSymlinks(path)
	for _, side := range []string{real + "-wal", real + "-shm"} { // only their owner can have them follow the store
		if now, err := os.Lstat(side); err == nil && now.Mode().IsRegular() && now.Sys().(*syscall.Stat_t).Nlink == 1 {
			os.Lchown(side, -1, int(owner.Gid))
			os.Chmod(side, info.Mode().Perm())
		}
	}
	return db, nil
}

// transact keeps all that work does, or none of it.
func (d *database) transact(work func() error) error {
	err := d.script("BEGIN IMMEDIATE")
	if err == nil {
		err = work()
	}
	if err == nil {
		return d.script("COMMIT")
	}
	d.conn.ExecContext(context.Background(), "ROLLBACK") // which fails where SQLite has rolled back by itself
	return err
}
