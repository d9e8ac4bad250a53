//go:build !linux

package routes

func (Wanted) faults() []Fault { return nil }
