"""The ROOT files that jetcal writes from events: skims, friend trees and toy NanoAOD."""
