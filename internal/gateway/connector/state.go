package connector

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"imp/internal/cli"
	"imp/internal/hint"
	"imp/internal/trail/scan"
)

const (
	stateVersion = 1
	progressFile = "progress.json"
	refusedDir   = "refused"
	resendDir    = "resend"
)

// Progress is how far a connector has come.
type Progress struct {
	V       int         `json:"v"`
	Cursor  scan.Cursor `json:"cursor"`            // after the last record that needs no more work
	Last    string      `json:"last,omitempty"`    // the id last delivered
	Problem string      `json:"problem,omitempty"` // what holds the connector up
}

// Refused is a record that was set aside.
type Refused struct {
	V      int             `json:"v"`
	ID     string          `json:"id"`
	Time   time.Time       `json:"time"`
	Reason string          `json:"reason"`
	Record json.RawMessage `json:"record"`
}

// State is one connector's folder. Root may use it too: no link that the
// gateway's user puts in the state folder leads out of it.
type State struct {
	root  *os.Root
	dir   string
	owner *Owner
}

// An Owner is the account to which root gives the state that it makes. A nil one takes nothing.
type Owner struct{ UID, GID int }

// Take makes o the owner of a file that this process has just made.
func (o *Owner) Take(file *os.File) error {
	if o == nil {
		return nil
	}
	return file.Chown(o.UID, o.GID)
}

// TakeDir is Take for a folder.
func (o *Owner) TakeDir(root *os.Root, name string) error {
	dir, err := root.OpenFile(name, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	return o.Take(dir)
}

// StateOf returns a connector's part of the state folder, which need not exist yet.
func StateOf(stateDir *os.Root, name string) State {
	return State{root: stateDir, dir: filepath.Join("connector", name)}
}

func (s State) create() error {
	for _, dir := range []string{filepath.Dir(s.dir), s.dir, filepath.Join(s.dir, refusedDir), filepath.Join(s.dir, resendDir)} {
		err := s.root.Mkdir(dir, 0o700)
		if err == nil {
			err = s.owner.TakeDir(s.root, dir)
		}
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return errors.Join(cli.SyncDir(s.root, s.dir), cli.SyncDir(s.root, filepath.Dir(s.dir)), cli.SyncDir(s.root, "."))
}

func readState[T Progress | Refused](s State, name string) (value T, err error) {
	name = filepath.Join(s.dir, name)
	data, err := s.root.ReadFile(name)
	if err != nil {
		return value, err
	}
	var head struct{ V int }
	path := filepath.Join(s.root.Name(), name)
	if json.Unmarshal(data, &head); head.V > stateVersion {
		return value, hint.Add(fmt.Errorf("%s is of version %d", path, head.V), "upgrade imp-client")
	}
	if json.Unmarshal(data, &value) != nil || head.V != stateVersion {
		return value, fmt.Errorf("%s is damaged", path)
	}
	return value, nil
}

func writeState[T Progress | Refused](s State, name string, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return cli.Replace(s.root, filepath.Join(s.dir, name), append(data, '\n'), s.owner.Take)
}

// Progress returns what was last saved. A new connector is at the oldest record.
func (s State) Progress() (Progress, error) {
	p, err := readState[Progress](s, progressFile)
	if errors.Is(err, fs.ErrNotExist) {
		return Progress{V: stateVersion}, nil
	}
	return p, err
}

// fitID matches the ids that are safe in a header and as a file's name.
var fitID = regexp.MustCompile(`^[A-Za-z0-9][-._:A-Za-z0-9]{0,199}$`)

func fileOf(id string) string {
	if !fitID.MatchString(id) {
		return fmt.Sprintf("%x.json", sha256.Sum256([]byte(id)))
	}
	return id + ".json"
}

// setAside moves a queued record back by one rename. Were it removed from the
// queue afterwards, a Resend in between would lose it.
func (s State) setAside(e *scan.Entry, reason error, queued bool) error {
	id := e.UniqueID()
	record := Refused{stateVersion, id, time.Now().UTC(), reason.Error(), e.Raw}
	inRefused, inQueue := filepath.Join(refusedDir, fileOf(id)), filepath.Join(resendDir, fileOf(id))
	if !queued {
		return writeState(s, inRefused, record)
	}
	if err := writeState(s, inQueue, record); err != nil {
		return err
	}
	return s.root.Rename(filepath.Join(s.dir, inQueue), filepath.Join(s.dir, inRefused))
}

func (s State) dequeue(id string) error {
	return s.root.Remove(filepath.Join(s.dir, resendDir, fileOf(id)))
}

// list returns the records in dir, in the order of their refusal, without their Record.
func (s State) list(dir string) ([]Refused, error) {
	entries, err := fs.ReadDir(s.root.FS(), filepath.Join(s.dir, dir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var all []Refused
	for _, entry := range entries {
		if name := entry.Name(); strings.HasSuffix(name, ".json") {
			r, err := readState[Refused](s, filepath.Join(dir, name))
			if r.Record = nil; err == nil {
				all = append(all, r)
			} else if !errors.Is(err, fs.ErrNotExist) {
				return nil, err
			}
		}
	}
	slices.SortStableFunc(all, func(a, b Refused) int { return a.Time.Compare(b.Time) })
	return all, nil
}

// Refused lists the records that are set aside, oldest first, without their Record.
func (s State) Refused() ([]Refused, error) { return s.list(refusedDir) }

// Resending lists those that are waiting to be sent again.
func (s State) Resending() ([]Refused, error) { return s.list(resendDir) }

// Resend has the connector, running or not, send a refused record again.
func (s State) Resend(id string) error {
	err := s.root.Rename(filepath.Join(s.dir, refusedDir, fileOf(id)), filepath.Join(s.dir, resendDir, fileOf(id)))
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("no record %q is set aside", id)
	}
	return err
}
