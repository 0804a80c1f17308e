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

// writeDown puts an event in the file. An unprivileged launch gains nothing, and
// so may go without a file that it has no right to write.
func (m *monitor) writeDown(event record.Event) error {
	m.record.Event, m.record.Time = event, time.Now().UTC()
	if m.file == nil {
		return nil
	}
	r := m.record
	if event == record.Start {
		r.Monitor = record.Self()
	}
	if err := m.file.Append(&r); m.privileged || !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

// audit records an event that has happened, whether it can be written down or not.
func (m *monitor) audit(event record.Event) error {
	err := m.writeDown(event)
	record.Announce(&m.record, 0)
	return err
}

// recordStart fails if the launch must not go on. With journalWillDo it may go on
// without the file, but only for a fault of the node's: never for one that the caller can cause.
func (m *monitor) recordStart(journalWillDo bool) error {
	err := m.writeDown(record.Start)
	if err == nil {
		record.Announce(&m.record, 0)
		return nil
	}
	if !journalWillDo || !record.DiskFailed(err) && !(m.config.Audit.Warn && record.PathFailed(err)) {
		return err
	}
	unannounced := record.Announce(&m.record, time.Second)
	if unannounced != nil {
		err = fmt.Errorf("%w; nor to the journal: %w", err, unannounced)
	}
	if unannounced != nil && unannounced != record.ErrNoJournal { // the caller can flood it
		return err
	}
	m.warnOf(err)
	return nil
}
