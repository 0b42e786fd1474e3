# Snow, soil and two reservoirs, driven by daily precipitation, temperature and evaporation
_target_: hybrida.models.Catchment
