package private

import (
	"fmt"

	"golang.org/x/sys/unix"
)

const label = "security.selinux"

func selinuxIsOn() bool { return unix.Access("/sys/fs/selinux/enforce", unix.F_OK) == nil }

// accessNames are the extended attributes that decide who may use a folder, and what is made in it.
var accessNames = [...]string{label, "system.posix_acl_access", "system.posix_acl_default"}

// attributes are their values, each empty if a folder has none.
type attributes [len(accessNames)]string

func attributesOf(fd int) (all attributes, err error) {
	for i, name := range accessNames {
		size, err := unix.Fgetxattr(fd, name, nil)
		if err == unix.ENODATA || err == unix.EOPNOTSUPP {
			continue
		}
		value := make([]byte, max(size, 0))
		if err == nil && size > 0 {
			size, err = unix.Fgetxattr(fd, name, value)
		}
		if err != nil {
			return all, fmt.Errorf("reading %s: %w", name, err)
		}
		all[i] = string(value[:size])
	}
	return all, nil
}

// copyAccessTo gives the new folder fd exactly the access of the node's: owner, label, ACLs and mode.
// The new folder may have inherited ACLs that the node's lacks. A label can only be replaced.
func (f *Folder) copyAccessTo(fd int) error {
	if err := unix.Fchown(fd, int(f.Node.stat.Uid), int(f.Node.stat.Gid)); err != nil {
		return fmt.Errorf("chown: %w", err)
	}
	has, err := attributesOf(fd)
	if err != nil {
		return err
	}
	for i, name := range accessNames {
		switch wanted := f.attributes[i]; {
		case wanted == has[i]:
		case wanted != "":
			err = unix.Fsetxattr(fd, name, []byte(wanted), 0)
		case name != label:
			err = unix.Fremovexattr(fd, name)
		}
		if err == unix.EOPNOTSUPP && name == label && !selinuxIsOn() {
			err = nil // the label is left from the node's installation, and decides nothing
		}
		if err != nil {
			return fmt.Errorf("copying the node's %s: %w", name, err)
		}
	}
	if err := unix.Fchmod(fd, f.Node.stat.Mode&0o7777); err != nil {
		return fmt.Errorf("chmod: %w", err)
	}
	return nil
}
