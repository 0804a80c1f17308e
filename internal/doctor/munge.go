package doctor

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/cli/signing"
	"imp/internal/doctor/checklist"
	"imp/internal/envelope"
	"imp/internal/hint"
	"imp/internal/munge"
)

func (e *exam) checkMunge() {
	c, sign, file := e.Check("munge"), e.config.Sign, e.origin("sign")
	if !slices.Contains(sign.AllowedTypes, sign.DefaultType) {
		c.Add(fault, "jobs are signed with %q, which sign.allowed-types refuses", sign.DefaultType).
			Hint("in %s, set default-type = %q", file, envelope.Munge)
	}
	if !slices.Contains(sign.AllowedTypes, envelope.Munge) {
		c.Add(skipped, "sign.allowed-types does not use it")
		return
	}
	socket := cmp.Or(sign.Socket, munge.DefaultSocket)
	current := munge.Realm{Socket: sign.Socket}
	if _, ok := roundTrip(c, current, socket); !ok {
		e.mungeFails = true
		return
	}
	if closed := obstacle(anyGuest, socket, unix.W_OK); closed != "" {
		access := "x"
		if info, err := os.Stat(closed); err == nil && !info.IsDir() {
			access = "w"
		}
		c.Add(fault, "guests cannot reach munged at %s, to sign or verify", socket).
			Hint("chmod a+%s %s", access, quoted(closed))
	}
	if installed := !e.partial; installed && sign.Socket != "" && socket != munge.DefaultSocket &&
		obstacle(anyGuest, file, unix.R_OK) != "" {
		c.Add(warning, "guests cannot read %s, so their programs will not find %s", file, socket).
			Hint("move [sign] to a file that all may read")
	}
	for _, previous := range sign.PreviousSockets {
		if credential, ok := roundTrip(c, munge.Realm{Socket: previous}, previous); ok {
			if _, _, _, err := current.Decode(credential); err == nil {
				c.Add(warning, "munged at %s has the current key, not a retired one", previous).
					Hint("start it with the old key, or remove it from %s", file)
			}
		}
	}
	c.Conclude("signed and verified a request through %s", socket)
}

// roundTrip signs a request and verifies it, and returns its credential.
func roundTrip(c checklist.Check, realm munge.Realm, socket string) (credential string, ok bool) {
	if dir, err := os.Stat(filepath.Dir(socket)); err == nil && dir.Mode()&0o002 != 0 {
		c.Add(fault, "while munged is down, any user can take its place at %s", socket).
			Hint("keep the socket in a folder that only munged's user can write")
	}
	var parsed *envelope.Envelope
	var proof *envelope.Proof
	signer := signing.Signer{Mechanism: envelope.Munge, UserID: int64(os.Geteuid()), Munge: realm}
	j, err := signer.Sign([]byte("imp-client doctor"), envelope.Claims{})
	if err == nil {
		parsed, err = envelope.Parse(j)
	}
	if err == nil {
		verifier := envelope.Verifier{AllowedTypes: []string{envelope.Munge}, MaxTTL: 3600, Munge: realm}
		proof, err = verifier.Verify(parsed, time.Now())
	}
	if errors.Is(err, munge.ErrUnavailable) {
		// With the default pid file, a second munged would overwrite that of the first.
		mend := "start munged with its key, --socket " + quoted(socket) + " and a --pid-file of its own"
		if socket == munge.DefaultSocket {
			mend = "systemctl start munge"
		}
		err = hint.New("munged does not answer at "+socket, mend)
	}
	if !c.Passes(err, "munge -n -S "+quoted(socket)+" | unmunge -S "+quoted(socket)) {
		return "", false
	}
	return proof.Credential, true
}
