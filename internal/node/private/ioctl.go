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

func ioctl(fd int, request uintptr, data unsafe.Pointer) error {
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(data))
	return errorOf(errno)
}

func errorOf(errno unix.Errno) error {
	if errno != 0 {
		return errno
	}
	return nil
}

// rules are what a folder imposes on all that is made below it.
type rules struct {
	project uint32 // of a quota
	flags   uint32 // see chattr(1)
}

func rulesOf(fd int) rules {
	flags, _ := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS) // 0 if the file system has none
	return rules{uint32(fsxattrOf(fd).fsx_projid), flags & (C.FS_ENCRYPT_FL | C.FS_NOCOW_FL | C.FS_NODUMP_FL)}
}

func fsxattrOf(fd int) (attributes C.struct_fsxattr) {
	ioctl(fd, C.FS_IOC_FSGETXATTR, unsafe.Pointer(&attributes)) // all 0 if the file system has none
	return attributes
}

// setProject puts a folder in a project. inherit is FS_XFLAG_PROJINHERIT if new files there are to join it, or 0.
func setProject(fd int, project uint32, inherit C.__u32) error {
	attributes := fsxattrOf(fd)
	attributes.fsx_projid = C.__u32(project)
	attributes.fsx_xflags = attributes.fsx_xflags&^C.FS_XFLAG_PROJINHERIT | inherit
	return ioctl(fd, C.FS_IOC_FSSETXATTR, unsafe.Pointer(&attributes))
}

// makeWritable takes the read-only flag from the Btrfs subvolume whose top is fd.
func makeWritable(fd int) error {
	var flags uint64
	return ioctl(fd, C.BTRFS_IOC_SUBVOL_SETFLAGS, unsafe.Pointer(&flags))
}
