// Package lab builds hosts from Linux network namespaces, links them, and runs
// programs on them. The namespaces have no names and no way out, and vanish with
// the process that made them. It needs no other program.
package lab
