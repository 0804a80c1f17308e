package sweep

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/hint"
	"imp/internal/monitor/once"
	"imp/internal/node/trust"
)

const stateName = "sweep.json"

// State is what the last sweep has left for the next, and for doctor.
type State struct {
	V       int                `json:"v"`
	Time    time.Time          `json:"time"`             // zero if there was no sweep
	Folders []string           `json:"folders"`          // to look in again, whatever the config then says
	Failed  map[string]Failure `json:"failed,omitempty"` // by the leftover's path
}

// A Failure is why a leftover could not be removed.
type Failure struct {
	Cause string `json:"cause"`
	Hint  string `json:"hint,omitempty"`
}

// LastState returns the zero State if there is none that can be trusted and read. The next sweep replaces it.
func LastState() (last State) {
	fd, err := trust.Root.OpenFile(once.Dir+"/"+stateName, unix.O_RDONLY)
	if err != nil {
		return State{}
	}
	file := os.NewFile(uintptr(fd), stateName)
	defer file.Close()
	if json.NewDecoder(file).Decode(&last) != nil {
		return State{}
	}
	return last
}

// Save notes that a sweep has ended. c is the config that it had.
func (s *Survey) Save(c *config.Config) error {
	folders := slices.Concat(s.occupied, configured(c))
	slices.Sort(folders)
	state := State{V: 1, Time: time.Now().UTC(), Folders: slices.Compact(folders), Failed: map[string]Failure{}}
	for _, l := range s.Leftovers {
		if l.Stays != nil && !errors.Is(l.Stays, ErrInUse) {
			cause, step := hint.Split(l.Stays)
			state.Failed[l.Path] = Failure{cause, step}
		}
	}
	if err := state.write(); err != nil {
		return fmt.Errorf("cannot note this sweep in %s: %w", once.Dir, err)
	}
	return nil
}

func (s State) write() error {
	data, err := json.Marshal(s)
	if err != nil {
		return err
	}
	fd, err := trust.Root.MakeDir(once.Dir, 0o700, func() uint32 { return 0 })
	if err != nil {
		return err
	}
	unix.Close(fd)
	root, err := os.OpenRoot(once.Dir)
	if err != nil {
		return err
	}
	defer root.Close()
	lock, err := root.OpenFile("sweep.lock", os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return err
	}
	return cli.Replace(root, stateName, append(data, '\n'), nil)
}
