// Package scan reads the audit trail in constant memory: the rotated files,
// oldest first, and then the live one. It follows logrotate's renaming,
// compression and copytruncate. It also reads copies of trails, and what our
// programs print of them.
//
// It runs with a reader's rights: no more than leave to read the folder.
package scan

import (
	"errors"
	"fmt"
	"io"
	"os"

	"imp/internal/hint"
	"imp/internal/monitor/record"
)

// An Entry is one record.
type Entry struct {
	record.Record
	Raw []byte // its line, without the LF, unknown fields included
}

// UniqueID names this record among all others.
func (e *Entry) UniqueID() string { return e.ID + "-" + string(e.Event) }

// Damage is a part of the trail that cannot be read. Reading goes on after it.
type Damage struct {
	File  string
	Line  int64 // from 1; 0 if no one line is at fault
	Cause error
}

func (d *Damage) Error() string {
	if d.Line == 0 || d.Line > unknownLines {
		return fmt.Sprintf("%s: %v", d.File, d.Cause)
	}
	return fmt.Sprintf("%s:%d: %v", d.File, d.Line, d.Cause)
}

func (d *Damage) Unwrap() error { return d.Cause }

// ErrGap is the Cause when the file that a cursor points into is gone. Reading
// goes on from the oldest file that may be unread.
var ErrGap = hint.New("the file that was being read is gone, so records may be missing", "keep more rotated files")

var (
	errTorn   = errors.New("torn or malformed record")
	errShrunk = errors.New("the file has lost its end, as in a power cut, so it is read again from its start")
)

// A Reader is not safe for concurrent use.
type Reader struct {
	path     string
	limit    int // of a line, in bytes
	folder   *folder
	from     *source // of the last line
	start    Cursor  // the place while no file is open
	view     view
	reads    int
	lookBack bool // the previous file may have grown
}

// NewReader reads the trail whose live file is path, after the cursor. A folder
// with no such file yet is an empty trail.
func NewReader(path string, after Cursor) *Reader {
	return &Reader{path: path, limit: MaxLine, start: after}
}

// Cursor is the place after whatever Next last returned.
func (r *Reader) Cursor() Cursor {
	previous, current := r.view.previous, r.view.current
	switch {
	case current == nil || (current.offset == 0 && previous == nil):
		return r.start
	case current.offset == 0:
		return Cursor{current: previous.position()}
	case previous == nil || (previous.ended && !previous.unfinished()):
		return Cursor{current: current.position()}
	}
	return Cursor{current: current.position(), previous: previous.position()}
}

// Sync puts on disk the files that the Cursor points into. Call it before saving
// the Cursor, or a power cut may leave that beyond records that are yet to come.
func (r *Reader) Sync() (err error) {
	for _, s := range []*source{r.view.previous, r.view.current} {
		if s != nil && s.decompress == nil {
			err = errors.Join(err, s.file.Sync())
		}
	}
	return err
}

// Close releases the files. A later Next opens them again at the Cursor.
func (r *Reader) Close() {
	r.start = r.Cursor()
	r.view.close()
	r.view, r.from = view{}, nil
}

// Next returns the next record; or a *Damage, which costs only itself; or io.EOF
// when there is no more for now. It may be called again after any error.
func (r *Reader) Next() (*Entry, error) {
	line, err := r.Line()
	if err != nil {
		return nil, err
	}
	entry, err := Parse(line)
	if err != nil {
		// A record that landed on a torn line is not salvaged: its writer writes it again.
		return nil, r.Blame(err)
	}
	return entry, nil
}

// Line is Next without the parsing. The line holds until the next call.
func (r *Reader) Line() ([]byte, error) {
	for {
		line, err := r.next()
		if err != errTruncated {
			return line, err
		}
		r.Close()
	}
}

// Reads counts how often it has taken more from the files.
func (r *Reader) Reads() int { return r.reads }

// Blame places a fault at the line that Line has just returned.
func (r *Reader) Blame(cause error) *Damage { return r.from.blame(cause) }

// rest returns, after io.EOF, a last line that has no LF yet: it is torn, or is
// being written, or was saved so. It returns nil if there is none.
func (r *Reader) rest() ([]byte, error) {
	if r.view.current == nil {
		return nil, nil
	}
	return r.take(r.view.current, true)
}

func (r *Reader) next() ([]byte, error) {
	v := &r.view
	if v.current == nil {
		if err := r.open(); err != nil {
			return nil, err
		}
	}
	for looked := false; ; {
		// A writer that opened the file just before it was renamed appends to it
		// late. Looking back after each read keeps a start ahead of its end.
		for r.lookBack && v.previous != nil {
			if line, err := r.take(v.previous, false); line != nil || err != nil {
				return line, err
			}
			more, err := v.previous.fill(r.limit)
			if err != nil {
				return nil, err
			}
			r.lookBack = more
			r.reads++
		}
		if line, err := r.take(v.current, false); line != nil || err != nil {
			return line, err
		}
		more, err := v.current.fill(r.limit)
		if err == nil && !more && v.previous != nil {
			more, err = v.previous.fill(r.limit)
		}
		r.lookBack = true
		r.reads++
		switch {
		case err != nil:
			return nil, err
		case more:
		case len(v.later) > 0 || v.current.fault != nil:
			if line, err := r.finish(); line != nil || err != nil {
				return line, err
			}
		case looked || r.atLiveFile():
			return nil, io.EOF
		default:
			looked = true
			if err := r.findLater(); err != nil {
				return nil, err
			}
		}
	}
}

func (r *Reader) open() error {
	v, err := openView(r.folder, r.path, r.start)
	if err != nil {
		return err
	}
	if v.current == nil && len(v.later) == 0 {
		v.close()
		return io.EOF
	}
	r.view, r.lookBack = v, true
	if v.current != nil {
		return r.rewindIfShrunk()
	}
	r.view.current, r.view.later = v.later[0], v.later[1:]
	if r.start == (Cursor{}) {
		return nil
	}
	r.start = Cursor{}
	return &Damage{File: r.path, Cause: ErrGap}
}

// rewindIfShrunk keeps a cursor beyond the end from passing over what is appended
// next. Only the live file grows, and a copy by copytruncate may well be short.
func (r *Reader) rewindIfShrunk() error {
	s := r.view.current
	if info, err := s.file.Stat(); err != nil || s.decompress != nil || info.Size() >= s.offset || !r.atLiveFile() {
		return nil
	}
	s.offset, s.lines = 0, 0
	return &Damage{File: r.path, Cause: errShrunk}
}

// finish gives what is left of the current file, and then moves to the next.
func (r *Reader) finish() ([]byte, error) {
	v := &r.view
	if line, err := r.take(v.current, true); line != nil || err != nil {
		return line, err
	}
	if fault := v.current.fault; fault != nil {
		v.current.fault = nil
		return nil, v.current.damage(fault)
	}
	if v.current.offset == 0 { // nothing in it for a cursor to hold on to
		closeAll(v.current)
	} else {
		closeAll(v.previous)
		v.previous = v.current
	}
	v.current, v.later = v.later[0], v.later[1:]
	return nil, nil
}

func (r *Reader) atLiveFile() bool {
	live, err := os.Stat(r.path)
	if err != nil {
		return false
	}
	open, err := r.view.current.file.Stat()
	return err == nil && os.SameFile(live, open)
}

// findLater queues the files that have come after the current one.
func (r *Reader) findLater() error {
	head := r.view.current.head
	at := Cursor{current: positionAt(head, int64(len(head)), 0)}
	if r.view.previous != nil {
		at.previous = r.view.previous.position()
	}
	found, err := openView(r.folder, r.path, at)
	if err != nil {
		return err
	}
	closeAll(found.previous, found.current)
	if r.view.later = found.later; found.current == nil && len(found.later) > 0 {
		return &Damage{File: r.path, Cause: ErrGap}
	}
	return nil
}

func (r *Reader) take(s *source, finished bool) ([]byte, error) {
	r.from = s
	return s.take(finished, r.limit)
}
