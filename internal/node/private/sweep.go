package private

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// Sweep removes what earlier jobs left of these folders. It returns why each leftover that stays does so.
func Sweep(s Settings) (stay []error) {
	plan, _ := makePlan(0, s, "sweep")
	plan.Remove()
	all := plan.Folders
	for _, f := range all {
		for _, store := range f.toSweep {
			stay = append(stay, sweep{all}.store(store)...)
			store.close()
		}
	}
	return stay
}

type sweep struct {
	folders Folders // a leftover may have been any one of them
}

func (s sweep) store(store *place) (stay []error) {
	err := node.Each(store.fd, ".", func(name string) bool {
		if isThisNodes(name) {
			if err := s.one(store, name); err != nil {
				stay = append(stay, err)
			}
		}
		return true
	})
	if err != nil {
		stay = append(stay, fmt.Errorf("cannot look for leftovers in %s: %w", store.path, err))
	}
	return stay
}

// isThisNodes leaves another node's folder alone: on shared storage, its lock and its job cannot be seen from here.
func isThisNodes(name string) bool {
	return strings.HasPrefix(name, prefix) && strings.HasSuffix(name, "@"+node.Name())
}

// one removes an outer folder if it has lost both its monitor and its job.
func (s sweep) one(store *place, name string) error {
	o, err := openOuter(store, name)
	if isNoOuter(err) {
		return nil
	} else if err != nil {
		return fmt.Errorf("cannot open %s/%s: %w", store.path, name, err)
	}
	if !o.claim() {
		unix.Close(o.fd)
		return nil
	}
	if err := o.checkUnused(); err != nil {
		unix.Close(o.fd)
		return fmt.Errorf("%s has lost its monitor, but stays: %w", o.path, err)
	}
	for _, f := range s.folders {
		f.unpin(o)
	}
	_, err = o.remove() // its size has no record to go in
	return err
}

// isNoOuter reports whether err means that the name has gone, or is something that a user made.
func isNoOuter(err error) bool {
	return err == unix.ENOENT || err == unix.ENOTDIR || errors.Is(err, errNotRootsOwn)
}

// claim takes o's lock, unless a monitor has it or is about to take it.
func (o *outer) claim() bool { return !o.isBeingMade() && o.lock() == nil }

// isBeingMade reports whether o is new, and has no inner folder yet. In doubt it is.
func (o *outer) isBeingMade() bool {
	if _, err := identify(o.fd, inner); err != unix.ENOENT {
		return false // its monitor got the lock before it made the inner folder
	}
	var st unix.Stat_t
	return unix.Fstat(o.fd, &st) != nil || time.Since(time.Unix(st.Mtim.Unix())) < time.Hour
}
