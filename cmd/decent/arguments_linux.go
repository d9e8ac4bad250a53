package main

import (
	"os"
	"slices"
	"strings"
	"unsafe"
)

// hideArguments blanks the arguments of the process that hold these words, since any
// user can read them for as long as it runs. The words may be unusable afterwards.
func hideArguments(words []string) {
	secret := slices.DeleteFunc(slices.Clone(os.Args[1:]), func(arg string) bool {
		return !slices.Contains(words, strings.TrimPrefix(arg, "--join="))
	})
	for _, arg := range secret { // the runtime does not copy them, so this is what the kernel shows
		for i, text := 0, unsafe.Slice(unsafe.StringData(arg), len(arg)); i < len(text); i++ {
			text[i] = 'x'
		}
	}
}
