package munge_test

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"imp/internal/munge"
	"imp/test/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }

func TestConcurrentRoundTrips(t *testing.T) {
	realm := munge.Realm{Patience: testbed.Patience}
	var workers sync.WaitGroup
	for worker := range 32 {
		workers.Go(func() {
			for i := range 20 {
				want := fmt.Sprint(worker, "\x00", i)
				credential, err := realm.Encode([]byte(want))
				if err != nil {
					t.Error(err)
				}
				for range 2 { // the second is a replay
					got, uid, at, err := realm.Decode(credential)
					if err != nil || string(got) != want || uid != 0 || time.Since(at).Abs() > time.Hour {
						t.Errorf("%q came back as %q, uid %d, at %v: %v", want, got, uid, at, err)
					}
				}
			}
		})
	}
	workers.Wait()
}

func TestOnlyAnAbsentMungedIsTriedAgain(t *testing.T) {
	enough, pauses := errors.New("enough"), 0
	realm := munge.Realm{Patience: testbed.Patience, Pause: func(time.Duration) error {
		if pauses++; pauses == 3 {
			return enough
		}
		return nil
	}}
	for _, bad := range []string{"", "MUNGE:AAAA:", "junk", "MUNGE:\x00"} {
		if _, _, _, err := realm.Decode(bad); err == nil || errors.Is(err, munge.ErrUnavailable) || pauses > 0 {
			t.Errorf("%q: %v after %d pauses", bad, err, pauses)
		}
	}
	realm.Socket = "/run/nosuch"
	if _, err := realm.Encode(nil); err != enough {
		t.Errorf("%v after %d pauses", err, pauses)
	}
	realm.Patience = 0
	if _, err := realm.Encode(nil); !errors.Is(err, munge.ErrUnavailable) || !strings.Contains(err.Error(), realm.Socket) {
		t.Error(err)
	}
}
