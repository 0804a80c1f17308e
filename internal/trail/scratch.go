package trail

import (
	"cmp"
	"fmt"
	"os"
)

// scratchMemory is large enough that a short listing needs no disk, which may
// be full just when the trail is wanted.
const scratchMemory = 1 << 20

// A scratch is working space: memory up to scratchMemory, and from then on a
// nameless file. Only bytes that were written may be read.
type scratch struct {
	memory []byte
	file   *os.File
	size   int64
}

func (s *scratch) append(p []byte) error { return s.write(p, s.size) }

func (s *scratch) write(p []byte, at int64) error {
	s.size = max(s.size, at+int64(len(p)))
	if s.file == nil {
		if s.size <= scratchMemory {
			s.memory = append(s.memory, make([]byte, int(s.size)-len(s.memory))...)
			copy(s.memory[at:], p)
			return nil
		}
		if err := s.spill(); err != nil {
			return scratchError(err)
		}
	}
	_, err := s.file.WriteAt(p, at)
	return scratchError(err)
}

func (s *scratch) read(p []byte, at int64) error {
	if s.file == nil {
		copy(p, s.memory[at:])
		return nil
	}
	_, err := s.file.ReadAt(p, at)
	return scratchError(err)
}

func (s *scratch) spill() (err error) {
	// Not /tmp, which is often memory.
	if s.file, err = os.CreateTemp(cmp.Or(os.Getenv("TMPDIR"), "/var/tmp"), "imp-audit-"); err != nil {
		return err
	}
	if err := os.Remove(s.file.Name()); err != nil {
		return err
	}
	_, err = s.file.Write(s.memory)
	s.memory = nil
	return err
}

func (s *scratch) close() {
	if s.file != nil {
		s.file.Close()
	}
}

func scratchError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("working space: %w; hint: set TMPDIR to a folder with room, or narrow the list with --since", err)
}
