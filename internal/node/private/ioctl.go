package private

/*
#include <linux/btrfs.h>
#include <linux/fs.h>
*/
import "C"

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// rules are what a folder imposes on all that is made below it.
type rules struct {
	project uint32 // of a quota
	flags   uint32 // see chattr(1)
}

// rulesOf leaves a rule at zero if the call fails: that file system has no such rule.
func rulesOf(fd int) (r rules) {
	var extended C.struct_fsxattr
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), C.FS_IOC_FSGETXATTR, uintptr(unsafe.Pointer(&extended))); errno == 0 {
		r.project = uint32(extended.fsx_projid)
	}
	if flags, err := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS); err == nil {
		r.flags = flags & (C.FS_ENCRYPT_FL | C.FS_NOCOW_FL | C.FS_NODUMP_FL)
	}
	return r
}

// makeWritable takes the read-only flag from the Btrfs subvolume whose top is fd.
func makeWritable(fd int) error {
	var flags uint64
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), C.BTRFS_IOC_SUBVOL_SETFLAGS, uintptr(unsafe.Pointer(&flags))); errno != 0 {
		return errno
	}
	return nil
}
