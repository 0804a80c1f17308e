// Package lookback finds, at the end of a node's trail, the refusals that no launch has cleared.
package lookback

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/monitor/record"
)

// window is how much is read of a file's end. It holds about a thousand records.
const window = 1 << 20

// Refusals returns host's refusals for the node's fault that still stand, newest first.
//
// A job that started clears all before it, because Flux starts none after a failed prolog. A root command that
// started clears only its own refusals: it says nothing of munged or PAM. An end record clears nothing, since that
// job may have started before the fault. An approval that was not given is no fault of the node's.
func Refusals(path, host string) ([]record.Record, error) {
	s := scan{host: host, refused: map[string]bool{}, started: map[string]bool{}}
	more, err := s.read(path)
	if more && path != "" {
		_, err = s.read(lastRotated(path))
	}
	return s.standing, err
}

// A scan goes through records from the newest to the oldest.
type scan struct {
	host     string
	refused  map[string]bool // by id: a start record can be followed by a refusal
	started  map[string]bool // by the name of a root command
	standing []record.Record
}

// read reports whether the records before this file's could matter.
func (s *scan) read(path string) (more bool, err error) {
	tail, whole, err := readTail(path)
	if errors.Is(err, fs.ErrNotExist) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	for _, line := range slices.Backward(bytes.Split(tail, []byte("\n"))) {
		var r record.Record
		if json.Unmarshal(line, &r) != nil || r.Host != s.host { // a torn line, or another node's
			continue
		}
		switch started := r.Event == record.Start && !s.refused[r.ID]; {
		case started && r.Command == "exec":
			return false, nil
		case started:
			s.started[r.Name] = true
		case r.Event == record.Refuse:
			s.refused[r.ID] = true
			unapproved := r.Approval != nil && r.Approval.Outcome != "approved"
			if r.Fault == record.NodeFault && !unapproved && !s.started[r.Name] {
				s.standing = append(s.standing, r)
			}
		}
	}
	return whole, nil
}

func readTail(path string) (tail []byte, whole bool, err error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0) // a pipe must not hang us
	if err != nil {
		return nil, false, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, false, err
	}
	if slices.Contains([]string{".gz", ".bz2", ".xz", ".zst"}, filepath.Ext(path)) {
		return nil, false, fmt.Errorf("%s is compressed, so its end cannot be read", path)
	}
	start := max(0, info.Size()-window)
	tail, err = io.ReadAll(io.NewSectionReader(file, start, window))
	return tail, start == 0, err
}

// lastRotated returns the newest of PATH.1, PATH-20260131 and their like, or "".
func lastRotated(path string) (newest string) {
	entries, _ := os.ReadDir(filepath.Dir(path)) // a folder that cannot be listed offers none
	var latest time.Time
	for _, entry := range entries {
		suffix, ours := strings.CutPrefix(entry.Name(), filepath.Base(path))
		if !ours || len(suffix) < 2 || !strings.Contains(".-", suffix[:1]) || suffix[1] < '0' || suffix[1] > '9' {
			continue
		}
		if info, err := entry.Info(); err == nil && info.ModTime().After(latest) {
			newest, latest = path+suffix, info.ModTime()
		}
	}
	return newest
}
