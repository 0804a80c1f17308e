// Package once remembers which single-use requests a node has launched.
//
// The state, version 1, is empty files under Dir/v1:
//
//	used/UID-HASH         exists while the signer's uuid, by SHA-256, is spent
//	expires/HOUR/UID-HASH a link to it, if the claim expires ends its life in that hour
//	signed/HOUR/UID-HASH  a link to it, if max-ttl does and it was signed in that hour
//	forgotten/HOUR        requests signed up to that hour's end may have been pruned
//
// Hours count from the epoch. Creating the first file is the one step that
// decides a race. No lock is taken, since the owner can stop any monitor.
package once

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node"
	"imp/internal/node/trust"
)

// Dir is the folder of the state. It is fixed at build time, by the Makefile's LOCALSTATEDIR.
var Dir = "/var/lib/imp"

// ErrUsed reports a replay.
var ErrUsed = errors.New("this request was launched on this node already")

// ErrExpired reports that the claim expires passed while a request was being spent.
var ErrExpired = errors.New("the request expired meanwhile")

const (
	hour       = 3600
	pruneBatch = 16 // each use adds one entry and removes up to this many
)

// A Request is a J with the claim once.
type Request struct {
	Signer  uint32
	UUID    string
	Signed  time.Time
	Expires *time.Time
}

// A Store is the state in one folder.
type Store struct {
	dir    int
	maxTTL int64
	now    func() time.Time
}

// Open opens the state in dir, for a site that accepts J for maxTTL seconds.
func Open(dir string, owner trust.Owner, maxTTL int64) (*Store, error) {
	fd, err := owner.MakeDir(dir, 0o700, func() uint32 { return 0 })
	if err != nil {
		return nil, err
	}
	return &Store{dir: fd, maxTTL: maxTTL, now: time.Now}, nil
}

func (r Request) name() string {
	sum := sha256.Sum256([]byte(r.UUID))
	return strconv.FormatUint(uint64(r.Signer), 10) + "-" + hex.EncodeToString(sum[:])
}

// Entry is the file, below the store's folder, that exists while r is spent.
func (r Request) Entry() string { return "v1/used/" + r.name() }

// paths returns r's entry, and the link by which it is pruned.
func (s *Store) paths(r Request) (entry, link string) {
	kind, at := "signed", r.Signed
	if r.Expires != nil && r.Expires.Unix()-r.Signed.Unix() <= s.maxTTL {
		kind, at = "expires", *r.Expires
	}
	return r.Entry(), "v1/" + kind + "/" + strconv.FormatInt(at.Unix()/hour, 10) + "/" + r.name()
}

// Use spends r. It succeeds once only, and only when that is on the disk.
func (s *Store) Use(r Request) error {
	entry, link := s.paths(r)
	if err := s.create(entry); err == unix.EEXIST {
		return ErrUsed
	} else if err != nil {
		return fmt.Errorf("cannot record it: %w", err)
	}
	err := s.inFolder(link, func() error { return unix.Linkat(s.dir, entry, s.dir, link, 0) })
	if err == nil {
		err = node.SyncFolder(s.dir, path.Dir(entry))
	}
	if err != nil {
		err = fmt.Errorf("cannot record it: %w", err)
	} else {
		err = s.StillRemembered(r)
	}
	if err != nil { // an entry that cannot be removed only keeps r spent
		unix.Unlinkat(s.dir, link, 0)
		unix.Unlinkat(s.dir, entry, 0)
		return err
	}
	s.prune()
	return nil
}

// StillRemembered refuses r if an earlier use could have been pruned: because
// max-ttl has been raised since, or this process was held up until r expired.
func (s *Store) StillRemembered(r Request) error {
	if r.Expires != nil && s.now().Unix() > r.Expires.Unix() {
		return ErrExpired
	}
	forgotten, err := s.hours("forgotten")
	for _, h := range forgotten {
		if r.Signed.Unix()/hour <= h {
			return errors.New("the request is older than this node's memory of launches")
		}
	}
	return err
}

// Refund undoes Use, after a launch that did not happen.
func (s *Store) Refund(r Request) {
	entry, link := s.paths(r)
	s.remove(entry, link)
}

// remove lets only the process that removes the link go on to the entry.
// If either removal fails, the request stays spent, which is the safe side.
func (s *Store) remove(entry, link string) {
	if unix.Unlinkat(s.dir, link, 0) == nil {
		unix.Unlinkat(s.dir, entry, 0)
	}
}

// prune forgets a few requests that can no longer be launched.
// What it cannot list or remove stays for a later use to try.
func (s *Store) prune() {
	now, budget := s.now().Unix(), pruneBatch
	for _, kind := range []string{"expires", "signed"} {
		hours, _ := s.hours(kind)
		for _, h := range hours {
			if budget <= 0 || !s.retire(kind, h, now) {
				continue
			}
			bucket := "v1/" + kind + "/" + strconv.FormatInt(h, 10)
			names, _ := node.List(s.dir, bucket, budget)
			for _, name := range names {
				s.remove("v1/used/"+name, bucket+"/"+name)
			}
			budget -= len(names)
			unix.Unlinkat(s.dir, bucket, unix.AT_REMOVEDIR) // if it is empty now
		}
	}
}

// retire reports whether the entries of an hour may go. Those that max-ttl ends may
// go only once that is noted, since max-ttl can be raised later.
func (s *Store) retire(kind string, h, now int64) bool {
	age := now - (h+1)*hour
	if kind == "expires" {
		return age >= 0
	}
	return age >= s.maxTTL && s.forget(h) == nil
}

// forget notes that what was signed up to hour h is about to be pruned.
func (s *Store) forget(h int64) error {
	const folder = "v1/forgotten/"
	if err := s.create(folder + strconv.FormatInt(h, 10)); err != nil && err != unix.EEXIST {
		return err
	}
	if err := node.SyncFolder(s.dir, folder); err != nil {
		return err
	}
	hours, _ := s.hours("forgotten") // only the latest counts, so the others do no harm if they stay
	for _, earlier := range hours {
		if earlier < slices.Max(hours) {
			unix.Unlinkat(s.dir, folder+strconv.FormatInt(earlier, 10), 0)
		}
	}
	return nil
}

func (s *Store) hours(kind string) (hours []int64, err error) {
	names, err := node.List(s.dir, "v1/"+kind, -1)
	for _, name := range names {
		if h, err := strconv.ParseInt(name, 10, 64); err == nil {
			hours = append(hours, h)
		}
	}
	if err == unix.ENOENT {
		err = nil
	}
	return hours, err
}

func (s *Store) create(name string) error {
	return s.inFolder(name, func() error { return node.Create(s.dir, name) })
}

// inFolder makes name, after making the folders above it if they are missing.
func (s *Store) inFolder(name string, make func() error) error {
	err := make()
	if folder := path.Dir(name); err == unix.ENOENT && folder != "." {
		if err = s.inFolder(folder, func() error { return unix.Mkdirat(s.dir, folder, 0o700) }); err == nil || err == unix.EEXIST {
			err = node.SyncFolder(s.dir, path.Dir(folder))
		}
		if err == nil {
			err = make()
		}
	}
	return err
}
