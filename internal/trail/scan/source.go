package scan

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"sync"
	"syscall"
)

// MaxLine is the longest line that is read as a record.
const MaxLine = 1 << 20

const chunk = 64 << 10

var errTruncated = errors.New("file was truncated")

// A buffer has room for a chunk and the start of a line before it.
type buffer [2 * chunk]byte

// buffers lets a thousand files share what one needs.
var buffers = sync.Pool{New: func() any { return new(buffer) }}

// A source is one open file of the trail, or a pipe.
type source struct {
	file       *os.File
	pipe       io.Reader    // what to read, if the file has no offsets
	head       []byte       // up to headSize bytes of content
	decompress decompressor // nil for plain text
	unzip      io.Reader
	unzipped   int64
	ended      bool  // a compressed file has no more to give
	fault      error // why it ended early, until that is reported

	offset, lines int64 // consumed so far
	taken         int64 // the number of the line last taken
	borrowed      *buffer
	store, unread []byte
	dropped       int64 // bytes of an over-long line, between offset and unread
}

func openSource(name string) (*source, error) {
	file, err := os.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	s := &source{file: file}
	if err := s.identify(); err != nil {
		file.Close()
		return nil, err
	}
	return s, nil
}

func (s *source) identify() error {
	info, err := s.file.Stat()
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", s.file.Name())
	}
	if err := s.checkHead(); err != nil {
		return err
	}
	if s.decompress = decompressorOf(s.head); s.decompress != nil {
		if unzip, err := s.decompress(io.NewSectionReader(s.file, 0, info.Size())); err == nil {
			if head, _ := io.ReadAll(io.LimitReader(unzip, headSize)); len(head) > 0 {
				s.head = head
			}
		}
	}
	return nil
}

// checkHead fails if the file no longer starts as it did.
func (s *source) checkHead() error {
	var head [headSize]byte
	n, err := s.file.ReadAt(head[:], 0)
	if err != nil && err != io.EOF {
		return err
	}
	if !bytes.HasPrefix(head[:n], s.head) {
		return errTruncated
	}
	s.head = append(s.head, head[len(s.head):n]...)
	return nil
}

func (s *source) position() position { return positionAt(s.head, s.offset, s.lines) }

// fill reads more of the file, and reports whether there was more.
func (s *source) fill(limit int) (bool, error) {
	if s.ended {
		s.unzip = nil
		s.release()
		return false, nil
	}
	if len(s.unread) > limit {
		s.dropped, s.unread = s.dropped+int64(len(s.unread)), nil
	}
	if s.borrowed == nil {
		s.borrowed = buffers.Get().(*buffer)
		s.store = s.borrowed[:]
	}
	s.store = slices.Grow(append(s.store[:0], s.unread...), chunk)
	s.unread = s.store
	have := len(s.unread)
	space, at := s.store[have:have+chunk], s.offset+s.dropped+int64(have)
	var n int
	var err error
	if s.pipe != nil {
		n, err = io.ReadAtLeast(s.pipe, space, 1)
		if s.ended = err != nil; s.ended && err != io.EOF {
			return false, fmt.Errorf("%s: %w", s.file.Name(), err)
		}
	} else if s.decompress != nil {
		n, err = s.inflateAt(space, at)
		if _, unread := errors.AsType[*os.PathError](err); unread { // says nothing of the content
			s.unzip, s.unzipped = nil, 0
			return false, err
		}
		if s.ended = err != nil; s.ended && err != io.EOF {
			s.fault = fmt.Errorf("the rest of the file is unreadable: %w", err)
		}
	} else {
		if n, err = s.file.ReadAt(space, at); err != nil && err != io.EOF {
			return false, err
		}
		// After the read, so that bytes from a truncated and refilled file are never used.
		if err := s.checkHead(); err != nil {
			return false, err
		}
	}
	s.unread = s.store[:have+n]
	s.release()
	return n > 0, nil
}

// release gives the buffer back, unless something in it is unread.
func (s *source) release() {
	if s.borrowed != nil && len(s.unread) == 0 {
		buffers.Put(s.borrowed)
		s.borrowed, s.store, s.unread = nil, nil, nil
	}
}

func (s *source) inflateAt(p []byte, at int64) (n int, err error) {
	if s.unzip == nil {
		if s.unzip, err = s.decompress(io.NewSectionReader(s.file, 0, math.MaxInt64)); err != nil {
			return 0, err
		}
	}
	if _, err := io.CopyN(io.Discard, s.unzip, at-s.unzipped); err != nil {
		return 0, err
	}
	n, err = io.ReadAtLeast(s.unzip, p, 1)
	s.unzipped = at + int64(n)
	return n, err
}

// take returns the next buffered line that is not blank, trimmed, or nil. If the
// file is finished, what follows the last LF is a line too.
func (s *source) take(finished bool, limit int) ([]byte, error) {
	for {
		s.taken = s.lines + 1
		size := lineSize(s.unread)
		switch {
		case size > 0:
			s.lines++
		case finished && s.unfinished():
			size = len(s.unread)
		default:
			return nil, nil
		}
		line, cut := bytes.TrimSpace(s.unread[:size]), s.dropped > 0
		s.offset += s.dropped + int64(size)
		s.dropped, s.unread = 0, s.unread[size:]
		if cut || len(line) > limit {
			return nil, s.blame(fmt.Errorf("line is longer than the limit of %d MiB", limit>>20))
		}
		if len(line) > 0 {
			return line, nil
		}
	}
}

// lineSize is 0 unless text starts with a whole line, which ends in LF, CRLF or CR.
func lineSize(text []byte) int {
	size := bytes.IndexByte(text, '\n') + 1
	before := text[:max(size-len("\r\n"), 0)]
	if size == 0 {
		before = text[:max(len(text)-1, 0)] // an LF may yet follow the last byte
	}
	return cmp.Or(bytes.IndexByte(before, '\r')+1, size)
}

func (s *source) unfinished() bool { return len(s.unread) > 0 || s.dropped > 0 }

func (s *source) blame(cause error) *Damage {
	return &Damage{File: s.file.Name(), Line: s.taken, Cause: cause}
}

func (s *source) damage(cause error) *Damage {
	return &Damage{File: s.file.Name(), Line: s.lines + 1, Cause: cause}
}

func closeAll(sources ...*source) {
	for _, s := range sources {
		if s != nil {
			s.file.Close()
		}
	}
}
