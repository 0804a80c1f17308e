package trail

import (
	"cmp"
	"fmt"
	"os"
)

const (
	// scratchMemory is large enough that a short listing needs no disk, which may
	// be full just when the trail is wanted.
	scratchMemory = 1 << 20
	scratchBuffer = 128 << 10
)

// A scratch is working space: memory up to scratchMemory, and from then on a
// nameless file. Only bytes that were written may be read.
type scratch struct {
	large bool // it will outgrow memory, so need not start there
	file  *os.File
	filed int64  // bytes
	tail  []byte // what comes after them
}

func (s *scratch) size() int64 { return s.filed + int64(len(s.tail)) }

func (s *scratch) append(p []byte) error {
	if s.tail == nil && s.large {
		s.tail = make([]byte, 0, scratchBuffer)
	} else if s.tail == nil {
		s.tail = make([]byte, 0, scratchMemory)
	}
	if len(s.tail)+len(p) > cap(s.tail) {
		if err := s.flush(); err != nil {
			return err
		}
	}
	s.tail = append(s.tail, p...)
	return nil
}

// write replaces bytes that were appended in one piece, or appends at the end.
func (s *scratch) write(p []byte, at int64) error {
	switch {
	case at == s.size():
		return s.append(p)
	case at >= s.filed:
		copy(s.tail[at-s.filed:], p)
		return nil
	}
	_, err := s.file.WriteAt(p, at)
	return scratchError(err)
}

func (s *scratch) read(p []byte, at int64) error {
	if n := min(s.filed-at, int64(len(p))); n > 0 {
		if _, err := s.file.ReadAt(p[:n], at); err != nil {
			return scratchError(err)
		}
		p, at = p[n:], at+n
	}
	copy(p, s.tail[max(at-s.filed, 0):])
	return nil
}

func (s *scratch) flush() (err error) {
	if s.file == nil {
		// Not /tmp, which is often memory.
		if s.file, err = os.CreateTemp(cmp.Or(os.Getenv("TMPDIR"), "/var/tmp"), "imp-audit-"); err != nil {
			return scratchError(err)
		}
		if err := os.Remove(s.file.Name()); err != nil {
			return scratchError(err)
		}
	}
	_, err = s.file.WriteAt(s.tail, s.filed)
	s.filed, s.tail = s.size(), s.tail[:0]
	return scratchError(err)
}

// empty forgets the content, and keeps the space.
func (s *scratch) empty() { s.filed, s.tail = 0, s.tail[:0] }

// close forgets the content, and frees the space.
func (s *scratch) close() {
	if s.file != nil {
		s.file.Close()
	}
	*s = scratch{}
}

func scratchError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("working space: %w; hint: set TMPDIR to a folder with room, or narrow the list with --since", err)
}
