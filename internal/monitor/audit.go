package monitor

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"imp/internal/monitor/record"
)

// admitToAuditFile is for an owner who has passed allowed-users.
func (m *monitor) admitToAuditFile() {
	if a := m.config.Audit; a.Path != "" {
		m.file = &record.File{Path: a.Path, Sync: a.Sync, Owner: m.trusted()}
	}
}

// An entry is a record as it stood at one event. It is a copy, so another goroutine can write it.
type entry struct {
	record     record.Record
	file       *record.File
	privileged bool
}

func (m *monitor) entry(event record.Event) entry {
	e := entry{m.record, m.file, m.privileged}
	if m.journalOnly && event != record.Refuse {
		e.file = nil
	}
	e.record.Event, e.record.Time = event, time.Now().UTC()
	return e
}

// writeDown puts it in the file. An unprivileged launch gains nothing, and
// so may go without a file that it has no right to write.
func (e entry) writeDown() error {
	if e.file == nil {
		return nil
	}
	if e.record.Event == record.Start {
		e.record.Monitor = record.Self()
	}
	if err := e.file.Append(&e.record); e.privileged || !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

// publish records an event that has happened, whether it can be written down or not.
// The journal comes first, because the file's disk can hang.
func (e entry) publish() error {
	record.Announce(&e.record, 0) // a journal that is absent or behind misses it
	return e.writeDown()
}

// recordStart fails if the launch must not go on. With journalWillDo it may go on
// without the file, but only for a fault of the node's: never for one that the caller can cause.
// It waits for a disk that hangs. A cancel then ends only the front, and the monitor launches nothing.
func (m *monitor) recordStart(journalWillDo bool) error {
	start := m.entry(record.Start)
	err := start.writeDown()
	if err == nil {
		record.Announce(&start.record, 0) // the file has it, so the journal may miss it
		return nil
	}
	beyondCaller := record.DiskFailed(err) || m.config.Audit.Warn && record.PathFailed(err)
	if !journalWillDo || !beyondCaller {
		return err
	}
	unannounced := record.Announce(&start.record, time.Second)
	if unannounced != nil {
		err = fmt.Errorf("%w; nor to the journal: %w", err, unannounced)
	}
	if unannounced != nil && unannounced != record.ErrNoJournal { // the caller can flood it
		return err
	}
	m.warnOf(err)
	return nil
}
