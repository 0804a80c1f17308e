package scan

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"syscall"
)

// MaxLine is the longest line that is read as a record.
const MaxLine = 1 << 20

const chunk = 64 << 10

var (
	errTruncated = errors.New("file was truncated")
	gzipMagic    = []byte{0x1f, 0x8b}
)

// A source is one open file of the trail.
type source struct {
	file       *os.File
	head       []byte // up to headSize bytes of content
	compressed bool
	unzip      *gzip.Reader
	unzipped   int64
	ended      bool  // a compressed file has no more to give
	fault      error // why it ended early, until that is reported

	offset, lines int64 // consumed so far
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
	if hasOtherCompression(s.file.Name()) {
		s.compressed, s.ended = true, true
		s.fault = errors.New("not compressed with gzip; hint: decompress it, and remove compresscmd from logrotate's settings")
	} else if bytes.HasPrefix(s.head, gzipMagic) {
		s.compressed = true
		if unzip, err := gzip.NewReader(io.NewSectionReader(s.file, 0, info.Size())); err == nil {
			if head, _ := io.ReadAll(io.LimitReader(unzip, headSize)); len(head) > 0 {
				s.head = head
			}
		}
	}
	return nil
}

// checkHead fails if the file no longer starts as it did.
func (s *source) checkHead() error {
	head := make([]byte, headSize)
	n, err := s.file.ReadAt(head, 0)
	if err != nil && err != io.EOF {
		return err
	}
	if !bytes.HasPrefix(head[:n], s.head) {
		return errTruncated
	}
	s.head = head[:n]
	return nil
}

func (s *source) position() position { return positionAt(s.head, s.offset, s.lines) }

// fill reads more of the file, and reports whether there was more.
func (s *source) fill() (bool, error) {
	if s.ended {
		return false, nil
	}
	if len(s.unread) > MaxLine {
		s.dropped, s.unread = s.dropped+int64(len(s.unread)), nil
	}
	s.store = slices.Grow(append(s.store[:0], s.unread...), chunk)
	s.unread = s.store
	have := len(s.unread)
	space, at := s.store[have:have+chunk], s.offset+s.dropped+int64(have)
	var n int
	var err error
	if s.compressed {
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
	return n > 0, nil
}

func (s *source) inflateAt(p []byte, at int64) (n int, err error) {
	if s.unzip == nil {
		if s.unzip, err = gzip.NewReader(io.NewSectionReader(s.file, 0, math.MaxInt64)); err != nil {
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

// line returns the next buffered line with its LF. If the file is
// finished, what follows the last LF is a line too.
func (s *source) line(finished bool) (line []byte, ok bool) {
	if i := bytes.IndexByte(s.unread, '\n'); i >= 0 {
		return s.unread[:i+1], true
	}
	return s.unread, finished && s.unfinished()
}

func (s *source) unfinished() bool { return len(s.unread) > 0 || s.dropped > 0 }

// consume passes over part, which starts the line last returned.
func (s *source) consume(part []byte) {
	s.offset += s.dropped + int64(len(part))
	s.dropped, s.unread = 0, s.unread[len(part):]
	if bytes.HasSuffix(part, []byte("\n")) {
		s.lines++
	}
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
