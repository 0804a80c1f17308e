package testbed

// PeerLibraries holds the libraries that PEER_GLIBC names.
const PeerLibraries = Prefix + "/peer-lib"

// peerGlibc follows the script node. PEER_GLIBC is a list of folders, like PATH, with another
// system's glibc and libraries that run on it. The first library of a name counts. A setuid program
// ignores LD_LIBRARY_PATH, so the loader and the folder are written into the installed programs.
const peerGlibc = `
[ -n "${PEER_GLIBC:-}" ] || exit 0
libraries=` + PeerLibraries + `
mkdir $libraries
IFS=:
for folder in $PEER_GLIBC; do
	find "$folder/" -maxdepth 1 -name '*.so.*' -xtype f -exec cp -Ln -t $libraries {} +
	if [ -d "$folder/security" ]; then
		mount --bind "$folder/security" "/lib/$(gcc -dumpmachine)/security"
	fi
done
for program in ` + Imp + " " + Client + " " + Shell + `; do
	loader=$(patchelf --print-interpreter $program)
	[ -e "$libraries/${loader##*/}" ] || { echo "no folder of PEER_GLIBC has ${loader##*/}"; exit 1; }
	patchelf --set-interpreter "$libraries/${loader##*/}" --force-rpath --set-rpath $libraries $program
done
chmod u+s ` + Imp + `
`
