package doctor

import (
	"slices"
	"testing"
)

func TestFstabPoints(t *testing.T) {
	const fstab = "UUID=1 / ext4 defaults 0 1\n  # /dev/old /old xfs\n/dev/sda2 /swap swap sw\n/dev/sda3 none auto\n" +
		"LABEL=a\t/nv\\040me/\txfs\r\n\n/dev/cut\n/dev/sdb //scratch xfs"
	if got := fstabPoints(fstab); !slices.Equal(got, []string{"/nv me", "/scratch"}) {
		t.Errorf("got %q", got)
	}
}
