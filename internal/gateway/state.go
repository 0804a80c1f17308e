package gateway

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"syscall"

	"imp/internal/gateway/connector"
	"imp/internal/node/account"
)

// DefaultStateDir is made by the systemd unit.
const DefaultStateDir = "/var/lib/imp-gateway"

// takeState opens the state folder, and locks it for this process. If that is
// root, owner is who must own whatever it makes there, so that the service can take over again.
func (g *Gateway) takeState(dir string) (owner *connector.Owner, err error) {
	made := os.Mkdir(dir, 0o700)
	if made != nil && !errors.Is(made, fs.ErrExist) {
		return nil, made
	}
	if g.state, err = os.OpenRoot(dir); err != nil {
		return nil, err
	}
	if user, known := StateUser(dir); known && os.Geteuid() == 0 {
		owner = &connector.Owner{UID: int(user.UID), GID: int(user.GID)}
	}
	if made == nil {
		if err := owner.TakeDir(g.state, "."); err != nil {
			return nil, err
		}
	}
	if g.lock, err = g.state.OpenFile("lock", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err == nil {
		err = owner.Take(g.lock)
	} else if errors.Is(err, fs.ErrExist) {
		g.lock, err = g.state.OpenFile("lock", os.O_WRONLY, 0)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	if err = syscall.Flock(int(g.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err == syscall.EWOULDBLOCK {
		return nil, fmt.Errorf("another gateway is using %s", dir)
	}
	return owner, err
}

// StateUser returns the account that a gateway with the state folder dir is
// meant to run as: the folder's owner unless that is root, or else User, if it exists.
func StateUser(dir string) (user account.User, known bool) {
	var st syscall.Stat_t
	if syscall.Stat(dir, &st) == nil && st.Uid != 0 {
		if user, err := account.ByID(st.Uid); err == nil {
			return user, true
		}
		return account.User{Name: strconv.FormatUint(uint64(st.Uid), 10), UID: st.Uid, GID: st.Gid}, true
	}
	user, err := account.ByName(User)
	return user, err == nil
}
